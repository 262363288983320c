"""An approximate inverse of the Hessian H = mu C^-1 + G' R^-1 G, for a transport without rows.

Super-observations P y are a few thousand weighted means of the values. With K nearly P G, and N
nearly P R P', the Hessian of fitting them alone is M = mu C^-1 + K' N^-1 K. By Woodbury's identity,

    mu M^-1 g = C (g - K' y),     y = (mu N + K C K')^-1 K C g

so only a matrix of the bins' size is factorised, and nothing but P has the observations' length.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.io.progress import Progress
from parinv.observations.errors.base import FittedErrors
from parinv.observations.errors.lasting import LastingErrors
from parinv.parallel import release_memory
from parinv.parallel.operators import Operator
from parinv.priors.flux_model import FluxView
from parinv.solvers.coarse import stiffness
from parinv.solvers.columns import COLUMNS_AT_ONCE
from parinv.solvers.problem import Problem
from parinv.solvers.super_observations import choose_bins
from parinv.solvers.trend import Trend
from parinv.transport.binning import Binnable

log = logging.getLogger(__name__)

_SET_UP_SHARE = 0.15
"""Of the runs that plain CG would take, what K C K' may cost."""
_COLUMN_WORK = 11.0
"""A value of the prior's in a column of that costs as much as a step of this many points."""
_FEWEST_BINS, _MOST_BINS = 100, 20_000
_MOST_MOVED = 0.3
"""The rows serve other errors until this share of the weight in a mean bin has moved."""
_ROUNDING = {False: 1e-14, True: 3e-7}
"""Of K C K', as a share of its trace: in float64, and in float32."""
_ROUGH_BELOW = 1e6
"""The stiffness up to which that of float32 is small beside the bins' errors."""
_SEED = 2017


@dataclass(frozen=True, eq=False)
class BinnedInverse:
    """Gradients g come with their `spread`, C g. Every method is collective."""

    problem: Problem
    rows: Operator
    """From the transport's input to the bins."""
    sums: Sparse
    """P, (bins, this rank's values)."""
    solve: "_Solver | None"
    """From K C g to y. Only rank 0 has it."""

    def step(self, gradients: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Return mu C^-1 M^-1 g, and mu M^-1 g."""
        prior = self.problem.forward.prior_sqrt
        duals = gradients - prior.adjoint(self.rows.adjoint(self._weights(spread)))
        return duals, prior.correlate(duals)

    def split(self, problem: Problem, gradient: Floats, spread: Floats) -> tuple[Floats, float]:
        """Return f = P' y for a block of one g, and at least sqrt(mu g' H^-1 g).

        For any f, with t = g - G' f from the true adjoint, g' H^-1 g <= f' R f + t' C t / mu. So
        the bound holds however wrong K and N may be. If they are right, it is g' M^-1 g.
        """
        forcing = self._weights(spread) @ self.sums
        left = gradient - problem.forward.adjoint(forcing)
        data = problem.mu * np.vdot(forcing, problem.errors.covariance(forcing))
        square = data + np.vdot(left, problem.forward.prior_sqrt.correlate(left))
        return forcing[0], float(np.sqrt(abs(problem.communicator.sum(square))))

    def _weights(self, spread: Floats) -> Floats:
        seen = self.rows.apply(self.problem.forward.prior_sqrt.apply(spread))
        return self.problem.communicator.broadcast(self.solve(seen) if self.solve else seen)


class BinnedSignal:
    """K and K C K'. They serve any mu, and any errors that weigh a bin's values much alike."""

    def __init__(self, problem: Problem, most: int, rough: bool) -> None:
        """If `rough`, K C K' is formed in float32, with a margin on its diagonal."""
        forward, communicator = problem.forward, problem.communicator
        assert isinstance(forward.transport, Binnable)
        prior = forward.prior_sqrt
        variances = communicator.sum(np.sum(prior.apply(prior.draw(_SEED)[None])[0] ** 2, axis=0))
        weights = _weights(problem.errors)
        self.bins = bins = choose_bins(forward.transport, weights, variances, most, communicator)
        self._rows = rows = forward.transport.binned(bins)
        self._signal = np.empty((bins.count * communicator.is_root, bins.count))
        with Progress("The preconditioner", bins.count, communicator) as progress:
            for first in range(0, bins.count, COLUMNS_AT_ONCE):
                units = np.eye(min(COLUMNS_AT_ONCE, bins.count - first), bins.count, first)
                units = units.astype(np.float32 if rough else float)
                columns = rows.apply(prior.covariance(rows.adjoint(units)))
                if communicator.is_root:
                    self._signal[first : first + len(units)] = columns
                progress.advance(len(units))
        if communicator.is_root:
            # Too large a matrix only weakens the preconditioner, and too small a one breaks it.
            margin = _ROUNDING[rough] * np.trace(self._signal)
            self._signal.flat[:: bins.count + 1] += margin
        release_memory()
        log.info("Preconditioning with %s super-observations", f"{bins.count:,}")

    def serves(self, problem: Problem) -> bool:
        """Whether the rows are still nearly those of the means that its errors ask for."""
        old, weights = self.bins.weights, _weights(problem.errors)
        new = weights * self._scales(problem, weights)[self.bins.number]
        sizes = self._totals(problem, old)
        moved = self._totals(problem, np.abs(new - old)) / sizes
        alive = self._totals(problem, new) > 0
        joined = problem.communicator.sum(np.count_nonzero(weights[old == 0]))
        return bool(not joined and alive.any() and moved[alive].mean() < _MOST_MOVED)

    def inverse(self, problem: Problem, trend: Trend | None) -> BinnedInverse:
        """With a `trend`, it is that of the projected problem."""
        communicator, bins, errors = problem.communicator, self.bins, problem.errors
        weights = _weights(errors)
        scales = self._scales(problem, weights)
        entries = weights * scales[bins.number], bins.number, np.arange(len(weights) + 1)
        sums = sparse.csc_array(entries, shape=(bins.count, len(weights)))
        # Errors that fade are lumped on the diagonal, which only overstates them.
        noise = scales * communicator.sum(sums @ np.abs(_fading(errors, weights)))
        shared, covariance = np.zeros((bins.count, 0)), np.zeros((0, 0))
        if isinstance(errors.model, LastingErrors):
            _, basis, covariance = errors.model.parts()
            shared = communicator.sum((sums[:, np.flatnonzero(errors.fitted)] @ basis).toarray())
        free = None if trend is None else communicator.sum(sums @ trend.responses.T)
        alive, solve = np.flatnonzero(scales), None
        if communicator.is_root:
            matrix = self._signal[np.ix_(alive, alive)]
            if len(covariance):
                matrix += problem.mu * shared[alive] @ covariance @ shared[alive].T
            matrix.flat[:: len(alive) + 1] += problem.mu * noise[alive]
            factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            solve = _Solver(factor, alive, None if free is None else free[alive])
        return BinnedInverse(problem, self._rows, sums, solve)

    def _scales(self, problem: Problem, weights: Floats) -> Floats:
        """Return what gives each bin the total weight that its row has, or zero if it has none."""
        old, new = (self._totals(problem, each) for each in (self.bins.weights, weights))
        return old * (new > 0) / np.where(new > 0, new, 1)

    def _totals(self, problem: Problem, values: Floats) -> Floats:
        return problem.communicator.sum(np.bincount(self.bins.number, values, self.bins.count))


class _Solver:
    """Solves with factor @ factor' among the `alive` bins, for what a trend's `responses` leave."""

    def __init__(self, factor: Floats, alive: Ints, responses: Floats | None) -> None:
        self._factor, self._alive, self._fitted = factor, alive, np.zeros((len(alive), 0))
        if responses is not None:
            whitened = linalg.solve_triangular(factor, responses, lower=True)
            self._fitted = linalg.orth(whitened / np.linalg.norm(whitened, axis=0).clip(min=1e-300))

    def __call__(self, seen: Floats) -> Floats:
        options, found = {"lower": True, "check_finite": False}, np.zeros_like(seen)
        whitened = linalg.solve_triangular(self._factor, seen[:, self._alive].T, **options)
        whitened -= self._fitted @ (self._fitted.T @ whitened)
        found[:, self._alive] = linalg.solve_triangular(
            self._factor, whitened, trans="T", **options
        ).T
        return found


def _fading(errors: FittedErrors, values: Floats) -> Floats:
    """Return R values, without the offsets of errors that last."""
    if not isinstance(errors.model, LastingErrors):
        return errors.covariance(values)
    found = np.zeros(len(values))
    found[errors.fitted] = errors.model.parts()[0].covariance(values[None, errors.fitted])[0]
    return found


def _weights(errors: FittedErrors) -> Floats:
    """Return each value's weight in a mean: 1 / its variance, and less if neighbours share it."""
    totals = np.abs(_fading(errors, 1.0 * errors.fitted))
    return errors.fitted / np.where(totals > 0, totals, np.inf)


def most_bins(coarse_size: int) -> int:
    """A mean does about half as much as a direction of a coarse space, and takes far less room."""
    return min(2 * coarse_size, _MOST_BINS)


def binned_inverse_of(
    problem: Problem, coarse_size: int, trend: Trend | None = None
) -> BinnedInverse | None:
    """Return None where the transport has rows, or the problem is easy. Collective."""
    forward, most = problem.forward, most_bins(coarse_size)
    key = "binned", most
    if not (most and forward.is_linear and isinstance(forward.transport, Binnable)):
        return None
    if forward.cache.get(key) is not None and not forward.cache[key].serves(problem):
        del forward.cache[key]
    if key not in forward.cache:
        forward.cache[key] = _signal_of(problem, most)
    signal: BinnedSignal | None = forward.cache[key]
    return None if signal is None else signal.inverse(problem, trend)


def _signal_of(problem: Problem, most: int) -> BinnedSignal | None:
    """Take as many bins as are worth their cost. That is counted, so that it is always the same."""
    if not (curvature := stiffness(problem)):
        return None
    forward, communicator = problem.forward, problem.communicator
    assert isinstance(forward.transport, Binnable) and isinstance(forward.prior_sqrt, FluxView)
    runs, rough = 9 * curvature**0.27, curvature < _ROUGH_BELOW  # Plain CG's, as measured.
    column = _COLUMN_WORK * forward.prior_sqrt.work / forward.transport.work / (1 + rough)
    size = min(most, max(_FEWEST_BINS, int(_SET_UP_SHARE * runs / column)))
    return BinnedSignal(problem, *communicator.broadcast((size, rough)))
