"""All communication between ranks. Importing it does not start MPI."""

from parinv.parallel.communicator import Communicator
from parinv.parallel.launch import loaded_mpi_libraries, mpi_library, world
from parinv.parallel.layout import Exchange, IndexRanges, Partition
from parinv.parallel.resources import (
    Node,
    node_memory,
    peak_memory,
    release_memory,
    reusing_memory,
    working,
)
from parinv.parallel.scan import Scan
from parinv.parallel.windows import Windows

__all__ = [
    "Communicator",
    "Exchange",
    "IndexRanges",
    "Node",
    "Partition",
    "Scan",
    "Windows",
    "loaded_mpi_libraries",
    "mpi_library",
    "node_memory",
    "peak_memory",
    "release_memory",
    "reusing_memory",
    "working",
    "world",
]
