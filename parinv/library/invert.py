"""Solving a linear Gaussian problem that is given as arrays or operators."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats
from parinv.errors import ConvergenceError, InputError
from parinv.library.arguments import Matrix, numbers, vector
from parinv.library.prior import NO_ROOT, MatrixPrior, checked_prior
from parinv.observations.errors.base import FittedErrors, IndependentErrors, ObservationErrors
from parinv.parallel import Communicator, Partition, working
from parinv.solvers.posterior import Posterior
from parinv.solvers.problem import ForwardOperator, Problem
from parinv.solvers.settings import SolverSettings, UncertaintySettings
from parinv.solvers.solver import Requirement
from parinv.solvers.table import solver_for

_VARIANCES_AT_ONCE = 128


def invert(
    jacobian: Any,
    observed: Any,
    sigma: Any,
    prior_mean: Any = 0.0,
    prior_covariance: Any = None,
    *,
    prior_sqrt: Any = None,
    method: str = "cg",
    bound: float = 1e-3,
    max_iterations: int = 3000,
    comm: Any = None,
) -> "ArrayPosterior":
    """Return the posterior of n unknowns x, given m observations y = H x + error.

    With x ~ N(x0, B) and error ~ N(0, R), its mean and covariance are (Rödenbeck 2005, section 1)

        x0 + B H' (H B H' + R)^-1 (y - H x0)     and     B - B H' (H B H' + R)^-1 H B

    A matrix may be an array, a SciPy sparse matrix, or a LinearOperator of SciPy or PyLops. Any
    consistent units will do. Progress goes to the logger `parinv`.

    Args:
        jacobian: H, (m, n). An operator needs `matvec` and `rmatvec`, and must pass the dot test.
        observed: y, (m,).
        sigma: The errors' standard deviation, as a number or (m,); or any `ObservationErrors`.
        prior_mean: x0, as a number or (n,).
        prior_covariance: B, (n, n): symmetric and positive semi-definite.
        prior_sqrt: In place of B, any F of shape (n, r) with B = F F'.
        method: As a job's `solver.method`.
        bound: Every linear function of the mean is within this many of its posterior sigmas from
            the exact value. Sigmas are within bound^2 / 10 of theirs, as a share.
        max_iterations: The most that the mean may take.
        comm: An mpi4py communicator. Each of its ranks then gives its own rows of `jacobian`,
            `observed` and `sigma`, perhaps none, and the same whole prior. By default each process
            solves alone.

    Raises:
        InputError: If an argument is unusable, or the method cannot take the problem.
        ConvergenceError: If the bound is not met.
    """
    ranks = Communicator(comm)

    def checked() -> tuple[Matrix, Floats, Floats, ObservationErrors, MatrixPrior]:
        if not (isinstance(bound, Real) and 0 < bound < np.inf):
            raise InputError(f"bound is {bound!r}. Give a number above 0, such as 1e-3.")
        if not (isinstance(max_iterations, Integral) and 1 <= int(max_iterations) <= 100_000):
            raise InputError(f"max_iterations is {max_iterations!r}. Give 1 to 100,000.")
        rows = Matrix.of("jacobian", jacobian)
        (m, n), why = rows.shape, f"the jacobian has shape {rows.shape}"
        values, errors = vector("observed", observed, m, why), sigma
        if not isinstance(sigma, ObservationErrors):
            sigmas = vector("sigma", sigma, m, why, may_be_one=True)
            for at in np.flatnonzero(sigmas <= 0)[:1]:
                raise InputError(f"sigma[{at}] is {sigmas[at]:g}. Every sigma must be positive.")
            errors = IndependentErrors(sigmas, ranks)
        start = vector("prior_mean", prior_mean, n, why, may_be_one=True)
        if not n:
            raise InputError("The jacobian has no columns, so there is nothing to estimate.")
        prior = MatrixPrior(*checked_prior(prior_covariance, prior_sqrt, n), ranks)
        return rows, values - rows.apply(start[None])[0], start, errors, prior

    with _together(ranks):
        rows, mismatch, start, errors, prior = ranks.together(checked)
        _require_same(ranks, prior, start, (method, bound, max_iterations))
        split = Partition(np.cumsum([0, *ranks.gather(len(mismatch))]), ranks.rank)
        _require_consistent(errors, len(mismatch), ranks)
        settings = SolverSettings(method=str(method), bound=bound, max_iterations=max_iterations)
        tolerance = float(np.clip(bound**2 / 10, 1e-12, 0.005))
        lacking = {Requirement.TIME_ORDER: "arrays have no times. Write a job"}
        lacking |= {} if prior.is_white else {Requirement.PRIOR_SQRT: NO_ROOT}
        solver = ranks.together(
            lambda: solver_for(settings.method, lacking, "method")(
                settings, UncertaintySettings.model_construct(budget_tolerance=tolerance)
            )
        )
        if not 0 < (count := int(split.edges[-1])) <= solver.most_observations:
            limit = f"'{method}' takes {solver.most_observations:,}. Use the default method"
            why = limit if count else "at least one is needed"
            raise ranks.everywhere(InputError(f"There are {count:,} observations, and {why}."))
        ranks.together(lambda: solver.versions(ranks))
        fitted = FittedErrors(errors, np.ones(len(mismatch), dtype=bool))
        forward = ForwardOperator(OwnRows(rows, split), prior)
        posterior = solver.solve(Problem(forward, mismatch, fitted, 1.0, ranks))
        if not (found := posterior.diagnostics).meets(bound):
            cure = "max_iterations" if found.iterations >= max_iterations else "the bound"
            raise ranks.everywhere(
                ConvergenceError(
                    f"After {found.iterations} iterations the mean is known to {found.bound:.3g} "
                    f"sigma, and the bound is {bound:g}. Raise {cure}, or try another method."
                )
            )
        return ArrayPosterior(posterior, prior, start)


class ArrayPosterior:
    """What `invert` returns. With `comm`, every rank must call each method with the same
    arguments, and gets the whole result.

    Attributes:
        mean: The posterior mean of the unknowns, (n,).
        iterations: How many the mean took.
        bound: The one that was reached, in posterior sigmas.
        chi2: Twice the cost at the mean, over m. It is near 1 if B and R are of the right size.
        log_likelihood: Of the observations under the prior, from an exact method; else None.
    """

    def __init__(self, posterior: Posterior, prior: MatrixPrior, prior_mean: Floats) -> None:
        self._posterior, self._prior, self._prior_mean = posterior, prior, prior_mean
        found = posterior.diagnostics
        self.mean: Floats = self._unknowns(posterior.mean)
        self.iterations, self.bound = found.iterations, found.bound
        self.chi2 = 2 * found.cost / len(posterior.problem.fitted)
        self.log_likelihood = found.log_likelihood

    def covariance(self, weights: Any) -> Floats:
        """Return the (k, k) posterior covariance of the sums weights @ x, for weights (k, n).

        It takes one solve for each row, all in one block. Later calls gain from earlier ones.
        """
        ranks, count = self._prior.communicator, len(self.mean)

        def checked() -> Floats:
            given = weights.toarray() if sparse.issparse(weights) else weights
            rows = np.atleast_2d(numbers("weights", given))
            if rows.shape[1:] != (count,):
                raise InputError(f"weights has shape {np.shape(given)}. Give shape (k, {count}).")
            return rows

        with _together(ranks):
            rows = ranks.together(checked)
            _require_equal(
                ranks, "weights", np.r_[len(rows), np.cos(np.arange(rows.size)) @ rows.ravel()]
            )
            if not len(rows):
                return np.zeros((0, 0))
            return self._posterior.covariance(self._prior.gradients(rows), "weights")

    def variance(self) -> Floats:
        """Return each unknown's posterior variance, (n,). It takes n solves."""
        units = sparse.eye_array(len(self.mean), format="csr")
        starts = range(0, len(self.mean), _VARIANCES_AT_ONCE)
        blocks = (units[at : at + _VARIANCES_AT_ONCE] for at in starts)
        return np.concatenate([np.diag(self.covariance(block)) for block in blocks])

    def samples(self, count: int, seed: int = 0) -> Floats:
        """Return independent draws from the posterior, (count, n), the same on any ranks."""
        with _together(self._prior.communicator):
            draws: Iterator[Floats] = self._posterior.samples(count, seed)
            return np.reshape([self._unknowns(each) for each in draws], (-1, len(self.mean)))

    def _unknowns(self, parameters: Floats) -> Floats:
        return self._prior_mean + self._prior.apply(parameters[None])[0]


@dataclass(frozen=True, eq=False)
class OwnRows:
    """This rank's rows of H. Its `adjoint` is a share of a sum, which the prior completes."""

    matrix: Matrix
    rows: Partition

    @property
    def input_shape(self) -> tuple[int]:
        return self.matrix.input_shape

    def apply(self, block: Floats) -> Floats:
        return self.matrix.apply(block)

    def adjoint(self, block: Floats) -> Floats:
        return self.matrix.adjoint(block)

    def normal(self, block: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values = self.apply(block)
        return self.adjoint(weights * values), values


def _together(ranks: Communicator) -> AbstractContextManager[Any]:
    """A single process is left as the user set it up."""
    return working(ranks) if ranks.size > 1 else nullcontext()


def _require_same(ranks: Communicator, prior: MatrixPrior, start: Floats, keys: Any) -> None:
    if len(set(ranks.gather(str(keys)))) > 1:
        raise ranks.everywhere(
            InputError("Give every rank the same method, bound and max_iterations.")
        )
    probe = np.cos(np.arange(prior.matrix.shape[1]))[None]
    _require_equal(ranks, "prior_mean, or the jacobian's number of columns,", start)
    _require_equal(
        ranks, "the prior's covariance", ranks.together(lambda: prior.matrix.apply(probe))
    )


def _require_equal(ranks: Communicator, name: str, values: Floats) -> None:
    first = ranks.broadcast(values)
    alike = first.shape == values.shape and np.linalg.norm(values - first) <= 1e-6 * np.linalg.norm(
        first
    )
    for rank in np.flatnonzero(np.logical_not(ranks.gather(alike)))[:1]:
        problem = f"{name} differs between ranks 0 and {rank}. Only the observations are split."
        raise ranks.everywhere(InputError(problem))


def _require_consistent(errors: ObservationErrors, count: int, ranks: Communicator) -> None:
    """Test a model's W and W' against each other, and against its R. Collective."""
    one, other = np.random.default_rng([0, ranks.rank]).standard_normal((2, 1, count))
    size = np.sqrt(ranks.dot(one, one))
    white, back, again = (
        errors.whiten(one),
        errors.whiten_adjoint(other),
        errors.whiten(errors.draw(one)),
    )
    if ranks.sum(not np.shape(white) == np.shape(back) == np.shape(again) == one.shape):
        raise ranks.everywhere(
            InputError("sigma: its methods must return the shape that they take.")
        )
    for error, scale, fault in (
        (
            ranks.dot(white, other) - ranks.dot(one, back),
            np.sqrt(ranks.dot(white, white)),
            "whiten_adjoint is not the transpose of whiten",
        ),
        (
            np.sqrt(ranks.dot(again - one, again - one)),
            size,
            "whiten does not turn its covariance into the identity",
        ),
    ):
        if not abs(error) <= 1e-6 * scale:
            raise ranks.everywhere(InputError(f"sigma: {fault}. See parinv.ObservationErrors."))
