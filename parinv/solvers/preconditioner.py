"""An approximate inverse of A = mu + W G C G' W', from a coarse space Z in p.

With V = W G Z, M = mu + V V' is A without the rest of p. So M is never larger than A, and the
eigenvalues of M^-1 A lie between 1 and about the stiffness of the first direction left out.
"""

import logging
from dataclasses import dataclass

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.gemm import Matrix, add_product, in_lines, times
from parinv.observations.errors.base import FittedErrors
from parinv.parallel import Communicator, release_memory
from parinv.solvers.coarse import coarse_space
from parinv.solvers.factor import SharedSymmetric
from parinv.solvers.problem import Problem
from parinv.transport.jacobian.rows import BLOCK, WindowedRows
from parinv.transport.protocol import StoredTransport

log = logging.getLogger(__name__)

LEAST_STIFFNESS = 8.0
"""Weaker directions cost more to add than the iterations that they save."""
_ROUNDING = 3e-6
"""Of long sums in float32, as a share of their terms' size."""
_MOST_MARGIN = 0.03
_PIECE = 640
_ROWS_AT_ONCE, _WHITENED_AT_ONCE = 160, 128


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """`root` is this rank's rows of the inverse Cholesky factor of mu + V' V."""

    responses: WindowedRows
    errors: FittedErrors
    root: Floats
    slack: float
    """A factor that makes up for the rounding of V, so that the result is at least mu A^-1."""
    communicator: Communicator

    def __call__(self, residuals: Floats) -> Floats:
        """Return mu M^-1 residuals, by the Woodbury identity."""
        return self.slack * (residuals - self.standing_in(self.errors.whiten_adjoint(residuals)))

    def standing_in(self, forcing: Floats) -> Floats:
        """Return the small u for which G' W' u is about G' forcing in the coarse space."""
        count, width = len(forcing), self.responses.lines.shape[1]
        if count >= BLOCK:
            whole = self.responses.lines.reshape(-1, self.root.shape[1])
            mix = self._solved(times(in_lines(forcing), whole))
            return self.errors.whiten(times(mix, whole.T))
        seen = np.zeros((count, self.root.shape[1] // width, width))
        self.responses.add_adjoint(forcing, seen)
        mix = self._solved(seen.reshape(count, -1)).reshape(seen.shape)
        return self.errors.whiten(self.responses.apply(mix))

    def _solved(self, seen: Floats) -> Floats:
        """Return (mu + V' V)^-1 times the sum of the ranks' blocks."""
        return self.communicator.sum((self.communicator.sum(seen) @ self.root.T) @ self.root)


class CoarseResponses:
    """G Z for this rank's observations, in float32. It serves any errors and any mu."""

    def __init__(self, responses: Floats, size: int, communicator: Communicator) -> None:
        self.size, self._responses, self._communicator = size, responses, communicator
        rows, padded = responses.shape
        width, pieces = padded // _pieces(size), np.arange(_pieces(size))
        self._rows = WindowedRows(
            responses.reshape(-1, width),
            len(pieces) * np.arange(rows),
            np.zeros(rows, dtype=np.int64),
            np.array([0, len(pieces)]),
            pieces,
        )
        self._squares: Floats = np.zeros(rows)
        self._size_squared, self._signature = 0.0, ""
        self._of_weights = True
        """Whether `_gram` is of independent errors, so that it can be updated row by row."""
        self._gram = SharedSymmetric.zeros(size, communicator)
        self._latest: tuple[float, Preconditioner] | None = None

    @property
    def responses(self) -> Floats:
        return self._responses[:, : self.size]

    def whitened(self, errors: FittedErrors) -> tuple[Floats, Floats]:
        """Return V = W G Z as rows in float32, and a factor on each. Collective."""
        if errors.weights is not None:
            return self.responses, errors.weights
        rows = np.empty(self.responses.shape, np.float32)
        for some in (
            slice(at, at + _WHITENED_AT_ONCE) for at in range(0, self.size, _WHITENED_AT_ONCE)
        ):
            rows[:, some] = errors.whiten(self.responses[:, some].T.astype(float)).T
        return rows, np.ones(len(rows))

    def preconditioner(self, problem: Problem) -> Preconditioner:
        """Return that for the problem's errors and mu. Collective.

        With independent errors, only rows whose weights have changed since the last call cost
        anything.
        """
        communicator, errors, mu = self._communicator, problem.errors, problem.mu
        if self._signature != problem.error_signature:
            rows, weights = self.whitened(errors)
            if errors.weights is None or not self._of_weights:
                self._gram = SharedSymmetric.zeros(self.size, communicator)
                self._squares[:], self._size_squared = 0, 0.0
            self._of_weights = errors.weights is not None
            if errors.weights is None:
                # The rounding of G Z is independent from row to row, so W does not cancel it as
                # it may cancel G Z. It is weighed by the diagonal of R^-1, which a draw samples.
                squares = errors.whiten_adjoint(problem.noise(0)) ** 2
                self._size_squared = self._column_squares(self.responses, squares).sum()
            self._add_to_gram(rows, weights**2 - self._squares, problem)
            self._squares, self._signature, self._latest = weights**2, problem.error_signature, None
            del rows
            release_memory()
        if self._latest is None or self._latest[0] != mu:
            root = self._gram.inverse_root(mu, self._responses.shape[1])
            slack = (1 + _ROUNDING * np.sqrt(self._size_squared / mu)) ** 2
            self._latest = mu, Preconditioner(self._rows, errors, root, slack, communicator)
        return self._latest[1]

    def _column_squares(self, responses: Floats, weights: Floats) -> Floats:
        sizes = np.einsum("r,rc,rc->c", weights.astype(np.float32), responses, responses)
        return self._communicator.sum(sizes)

    def _add_to_gram(self, responses: Floats, change: Floats, problem: Problem) -> None:
        """Add responses' diag(change) responses to V' V.

        Only the stiffest columns, whose rounding would leave nothing of mu, need sums in float64.
        The others' rounding is covered by a margin on the diagonal, which keeps M below A.
        """
        sizes = self._column_squares(responses, np.abs(change))
        self._size_squared += sizes.sum()
        margins = _ROUNDING * sizes
        stiff = np.flatnonzero(margins > _MOST_MARGIN * problem.mu)
        exact = self._stiff_rows(stiff, change, problem.errors)
        margins[stiff] = 0
        for band in self._gram.bands:
            later = slice(band.start, self.size)
            total = self._communicator.sum(
                _weighed(responses[:, band], change, responses[:, later])
            )
            if band.start in self._gram.own:
                inside, after = (stiff >= band.start) & (stiff < band.stop), stiff >= band.start
                total[:, stiff[after] - band.start] = exact[after, band].T
                total[stiff[inside] - band.start] = exact[inside, later]
                total[:, : len(total)] += np.diag(margins[band])
                self._gram.own[band.start] += total

    def _stiff_rows(self, stiff: Ints, change: Floats, errors: FittedErrors) -> Floats:
        """Return those rows of what `_add_to_gram` adds, in float64. Collective."""
        exact = np.zeros((len(stiff), self.size))
        for first in range(0, len(stiff), _WHITENED_AT_ONCE):
            group = slice(first, first + _WHITENED_AT_ONCE)
            chosen = self.responses[:, stiff[group]].astype(float)
            if errors.weights is not None:
                exact[group] = _weighed(chosen, change, self.responses)
            else:
                # Whitened rows are rounded once more than those that are applied: too much here.
                weighted = errors.whiten_adjoint(errors.whiten(chosen.T))
                exact[group] = times(np.ascontiguousarray(weighted), self.responses)
        return self._communicator.sum(exact)


def _weighed(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Return left' diag(weights) right, in the precision of `left`."""
    result, rows = np.zeros((left.shape[1], right.shape[1]), left.dtype), np.flatnonzero(weights)
    total, lines, weights = Matrix.of(result), Matrix.of(right), weights.astype(left.dtype)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        some, later = np.split(rows[first : first + 2 * _ROWS_AT_ONCE], [_ROWS_AT_ONCE])
        scaled = Matrix.of(np.multiply(left[some].T, weights[some], order="C"))
        add_product(total, scaled, lines[some], lines[later])
    return result


def _pieces(size: int) -> int:
    """A row is cut into lines of about the length that suits the kernels."""
    return -(-size // _PIECE)


def preconditioner_of(problem: Problem, most: int, plain: bool = False) -> Preconditioner | None:
    """Return None where there is no coarse space. A forward operator's is made once. Collective.

    With `plain`, terms with a kernel or a changing shape have no part in it.
    """
    forward, transport = problem.forward, problem.forward.transport
    if not most or not isinstance(transport, StoredTransport):
        return None
    key = most, plain and not all(each.is_plain for each in forward.prior_sqrt.spectra)
    if key not in forward.cache:
        fitted = problem.fitted_count
        space = coarse_space(problem, LEAST_STIFFNESS, min(most, fitted), plain)
        forward.cache[key] = None
        release_memory()
        if space is not None:
            size = space.size
            padded = size + -size % _pieces(size)
            responses = np.zeros((len(problem.mismatch), padded), dtype=np.float32)
            space.add_responses(transport, responses)
            forward.passes += size
            forward.cache[key] = CoarseResponses(responses, size, problem.communicator)
            log.info("Preconditioning with a coarse space of %s directions", f"{size:,}")
    coarse: CoarseResponses | None = forward.cache[key]
    return None if coarse is None else coarse.preconditioner(problem)
