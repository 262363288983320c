"""Compiling the kernels before the ranks need them."""

from datetime import date
from functools import cache

import numpy as np
from scipy import sparse

from parinv.compiled import why_plain
from parinv.gemm import times
from parinv.geometry.mesh import icosahedral_mesh
from parinv.geometry.period import Period
from parinv.parallel import Communicator
from parinv.transport.jacobian.rows import WindowedRows
from parinv.transport.model.atmosphere import Atmosphere
from parinv.transport.model.engine import Tracers, TransportModel
from parinv.transport.model.idealised import IdealisedWinds
from parinv.transport.model.kernels import combine_neighbours
from parinv.transport.model.sampling import Samples
from parinv.transport.online.runner import Air, Runner
from parinv.transport.protocol import Products
from parinv.transport.settings import MixingSettings


@cache
def compile_kernels() -> None:
    """Compile the transport's kernels, or load them from numba's cache. Not collective.

    When one rank does this first, the others only read its cache, and none race to write it on a
    shared file system.
    """
    _run_each()
    if why_plain():  # Kernels that ran before the fall-back now need their plain form too.
        _run_each()


def _run_each() -> None:
    """Run each kernel on a tiny case, with the types of argument that real runs have."""
    mesh = icosahedral_mesh(1)
    flat = Atmosphere(mesh, np.zeros(mesh.size), np.zeros(mesh.size))
    period, sloping = Period(date(2001, 1, 1), date(2001, 1, 2)), MixingSettings(scheme="sloping")
    model = TransportModel(flat, IdealisedWinds(), period, factors=sloping)
    samples, back = Samples(*np.full((6, 1), 0.5)), Tracers(flat)
    model.adjoint(back, 0, model.sampler(samples), back.column)
    runner = Runner(model, samples, Communicator())
    air, values = Air(runner.domain, 1), np.zeros((1, 1))
    for limited in (False, True):
        runner.forward(air, 0, runner.adjoint(air, 0, values, limited), values, limited)
    for kind in (np.float32, np.float64):
        combine_neighbours(model.scheme.stencil, *np.zeros((3, mesh.size, 7), kind))
    zero = np.zeros(1, dtype=np.int64)
    rows = WindowedRows(np.zeros((2, 2), np.float32), zero, zero, np.arange(2), zero)
    for count in (1, 6):
        block = np.zeros((count, 2, 2))
        rows.add_normal(block, np.zeros((count, 1)), np.ones(1), block.copy())
    rows.mixed(sparse.eye_array(1, format="csr"))
    ones = np.ones((2, 2))
    for kind in (np.float32, np.float64):
        times(ones.astype(kind), ones.astype(kind))
    rows.add_products(
        Products(ones, ones, np.arange(2), np.arange(2)), np.zeros((1, 2), np.float32)
    )
