"""How the posterior mean moves when a group of values is left out, without solving afresh.

Leaving a group out is the same as letting its values take whatever corrections x suit the rest.
With P the inverse of the mismatch's prior covariance, of flux and errors together, these solve

    P[group, group] x = (P mismatch)[group]

and the mean moves by minus what the data x alone would give. That holds for any correlated errors.
Every product with P is a solve with the same matrix, so all groups share its preconditioner and go
through the Jacobian as one block.
"""

from collections.abc import Iterator

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.errors import ConvergenceError
from parinv.io.progress import Progress
from parinv.solvers.columns import COLUMNS_AT_ONCE
from parinv.solvers.uncertainty.data_space import DataSpace
from parinv.solvers.uncertainty.trend_errors import TrendErrors

_MOST_STEPS = 200
_PARAMETERS_AT_ONCE = 12
_FORCING_BOUND = 2e-3
_INNER_SHARE = 0.1
"""The greatest relative error of a product with P, so that a step's length is right to 1%."""


def shifts_without(
    groups: Ints, space: DataSpace, trend: TrendErrors | None, bound: float
) -> Iterator[Floats]:
    """Yield the change of the parameters without each group, a few groups at a time. Collective.

    Args:
        groups: The number of the group of each of all ranks' values, from 0; -1 for none.
        bound: The estimated error at which a group's corrections count as found, in their sigmas.
    """
    problem, count = space.problem, int(groups.max()) + 1
    # The mean's misfit is this too, but a group of high leverage would magnify its error.
    data = problem.errors.whiten(problem.mismatch)[None]
    solved = space.solve(data, lambda *_: _FORCING_BOUND, "influence-forcing", natural=True)[0]
    forcing = _precision(data, solved, space, trend)[0]
    batches = np.array_split(np.arange(count), -(-count // (2 * COLUMNS_AT_ONCE)))
    with Progress("Influence of the sites", count, space.communicator) as progress:
        for batch in batches:
            masks = (groups[problem.rows.slice] == batch[:, None]) & problem.errors.fitted
            solutions, shares = _corrections(masks * forcing, masks, space, trend, bound, progress)
            for first in range(0, len(batch), _PARAMETERS_AT_ONCE):
                some = slice(first, first + _PARAMETERS_AT_ONCE)
                moved = space.attribute(solutions[some])
                yield -moved if trend is None else -moved - trend.mixed(shares[some])


def _corrections(
    residuals: Floats,
    masks: Floats,
    space: DataSpace,
    trend: TrendErrors | None,
    bound: float,
    progress: Progress,
) -> tuple[Floats, Floats]:
    """Return A^-1 W x for each group, and the mix of the trend's errors that x causes.

    Each group has conjugate gradients of its own, preconditioned by R. The eigenvalues are then
    one less the group's leverages, and few of them are far from 1.
    """
    errors, total = space.problem.errors, space.communicator.sum
    terms = 0 if trend is None else len(trend.solutions)
    solutions, shares = np.zeros(masks.shape), np.zeros((len(masks), terms))
    active = np.arange(len(masks))
    steps, products = np.zeros((2, *masks.shape))
    # A residual understates the error where a leverage is near 1. Long steps show that.
    reach = np.ones(len(masks))

    def dots(left: Floats, right: Floats) -> Floats:
        return total(np.einsum("kn,kn->k", left, right))[:, None]

    for number in range(_MOST_STEPS):
        downhill = masks[active] * errors.covariance(residuals)
        unmet = reach[active] * dots(residuals, downhill)[:, 0] > bound**2
        progress.advance(int((~unmet).sum()))
        if not unmet.any():
            return solutions, shares
        active, residuals, downhill = active[unmet], residuals[unmet], downhill[unmet]
        steps = downhill - dots(downhill, products[unmet]) * steps[unmet]
        seen = errors.whiten(steps)
        solved = _solved(seen, space, bound / np.sqrt(reach[active]), f"influence-{number}")
        products, mix = _precision(seen, solved, space, trend)
        products *= masks[active]
        curvature = dots(steps, products)
        lengths = dots(steps, residuals) / curvature
        solutions[active] += lengths * solved
        reach[active] += np.abs(lengths[:, 0])
        shares[active] += lengths * mix
        residuals = residuals - lengths * products
        products /= curvature
    raise space.communicator.everywhere(
        ConvergenceError(
            f"The influence of the sites missed its bound in {_MOST_STEPS} steps. Set "
            "ensemble.influence = false."
        )
    )


def _precision(
    seen: Floats, solved: Floats, space: DataSpace, trend: TrendErrors | None
) -> tuple[Floats, Floats]:
    """Return P x and the mix of the trend's errors, from `seen` = W x and `solved` = A^-1 W x."""
    along, mu = seen[:0] if trend is None else trend.solutions, space.problem.mu
    mix = mu * space.communicator.sum(seen @ along.T)
    return mu * space.problem.errors.whiten_adjoint(solved - mix @ along), mix


def _solved(seen: Floats, space: DataSpace, bound: Floats, name: str) -> Floats:
    """Return A^-1 seen. The bound is absolute, so the later, shorter steps cost less."""
    total, mu = space.communicator.sum, space.problem.mu
    least = 1e-4 * np.sqrt(total(np.einsum("kn,kn->k", seen, seen)))

    def targets(solutions: Floats, residuals: Floats) -> Floats:
        energy = mu * total(np.einsum("kn,kn->k", solutions, seen + residuals))
        return np.minimum(bound, np.maximum(_INNER_SHARE * np.sqrt(np.abs(energy)), least))

    return space.solve(seen, targets, name, natural=True)[0]
