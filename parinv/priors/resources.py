"""The memory and time that products with a prior take."""

from parinv.priors.flux_model import FluxModel
from parinv.priors.kernels import KEPT_BYTES
from parinv.priors.term_groups import is_dense, stays_sparse

_KERNEL_SECONDS = 6e-9
"""To form one entry of a kernel's tile: a distance and an exponential."""


def pattern_bytes(model: FluxModel, places: int) -> float:
    """Return those of its elements in space, seen from this many places. An entry takes 8 bytes if
    they are dense, and 12 with its index."""
    total = 0.0
    for term in model.terms:
        width, entries = term.patterns.shape[1], term.patterns.nnz
        size, elements = places * width, term.parameters // max(width, 1)
        dense = is_dense(size, entries) and not stays_sparse(size, elements)
        total += 8.0 * size if dense else 12 * entries
    return total


def kernel_resources(model: FluxModel, ranks: int) -> tuple[float, float, float]:
    """Return the bytes of kept tiles, a product's flops, and the seconds to form the rest."""
    held = flops = seconds = 0.0
    for correlation in (group.correlation for group in model.groups):
        if correlation is not None and correlation.in_space is not None:
            entries = correlation.in_space.entries * correlation.communicator.size
            held += (kept := min(8 * entries, ranks * KEPT_BYTES))
            flops += 2 * entries * int(correlation.elements.edges[-1])
            seconds += (entries - kept / 8) * _KERNEL_SECONDS
    return held, flops, seconds
