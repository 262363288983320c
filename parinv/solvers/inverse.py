"""The exact inverse of A = mu + W G C G' W', by Cholesky's factor or by singular values."""

from dataclasses import dataclass

import numpy as np

from parinv.arrays import Floats
from parinv.errors import ConvergenceError
from parinv.io.checkpoints import NO_CHECKPOINTS, Checkpoints
from parinv.io.progress import Heartbeat
from parinv.observations.errors.base import FittedErrors
from parinv.parallel import Communicator, Exchange, release_memory
from parinv.solvers import lapack
from parinv.solvers.columns import formed
from parinv.solvers.problem import Problem

_ROWS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Inverse:
    """A^-1 = root' root on the fitted observations. Each rank has its own columns of `root`."""

    root: Floats
    unweighted: Floats
    """G C G', with this rank's columns."""
    errors: FittedErrors
    mu: float
    log_determinant: float
    """Of A / mu."""
    singular_values: Floats | None
    """In natural units and largest first. The rows of `root` are then along the left vectors."""
    communicator: Communicator

    def __call__(self, residuals: Floats) -> Floats:
        """Return mu A^-1 residuals."""
        return self.mu * self.communicator.sum(residuals @ self.root.T) @ self.root

    def multiply(self, block: Floats) -> Floats:
        """Return A block."""
        seen = self.communicator.join(self.errors.whiten_adjoint(block)) @ self.unweighted
        return self.mu * block + self.errors.whiten(seen)

    def left_vectors(self, some: slice) -> Floats:
        assert self.singular_values is not None
        return self.root[some] * np.sqrt(self.mu * (1 + self.singular_values[some, None] ** 2))


def inverse_of(
    problem: Problem, spectral: bool = False, checkpoints: Checkpoints = NO_CHECKPOINTS
) -> Inverse:
    """Return the inverse by singular values if `spectral`, and else by Cholesky's factor.

    G C G' is formed once, and serves any errors and any mu. Collective.
    """
    forward, communicator = problem.forward, problem.communicator
    rows, cache = forward.transport.rows, forward.cache
    if "matrix" not in cache:
        cache["matrix"] = formed(
            "The observations' covariance",
            lambda units: forward.covariance(np.ascontiguousarray(units[:, rows.slice])),
            int(rows.edges[-1]),
            rows,
            communicator,
            checkpoints.within("matrix"),
        )
    key = spectral, problem.mu, problem.error_signature
    if cache.get("factorised") != key:
        cache["inverse"] = cache["factorised"] = None
        checkpoints.flush()  # The factorisation cannot be interrupted.
        cache["inverse"], cache["factorised"] = _factorised(problem, spectral), key
        release_memory()
    inverse: Inverse = cache["inverse"]
    return inverse


def _factorised(problem: Problem, spectral: bool) -> Inverse:
    communicator, mu, unweighted = problem.communicator, problem.mu, problem.forward.cache["matrix"]
    rows, fitted = problem.rows, np.flatnonzero(problem.fitted)
    own, count = np.flatnonzero(problem.errors.fitted), len(fitted)
    first, held = int(np.searchsorted(fitted, rows.mine.start)), count * communicator.is_root
    pieces = [slice(at, min(at + _ROWS_AT_ONCE, count)) for at in range(0, count, _ROWS_AT_ONCE)]

    def to_root(piece: slice) -> Exchange:
        some = range(count)[piece]
        return Exchange((some, range(first, first + len(own))), (some, range(held)), communicator)

    # W acts along vectors that are split over the ranks. So rank 0 gathers G C G' W' row by row,
    # and hands its columns out again for the second W.
    whole, whiten = np.empty((count, held)), problem.errors.whiten
    for piece in pieces:
        whole[piece] = to_root(piece).apply(whiten(unweighted[fitted[piece]])[None, :, own])[0]
    for piece in pieces:
        columns, exchange = np.zeros((piece.stop - piece.start, len(rows.mine))), to_root(piece)
        held_columns = whole.T[piece] if held else whole[piece]
        columns[:, own] = exchange.adjoint(held_columns[None])[0]
        held_columns[:] = exchange.apply(whiten(columns)[None, :, own] / mu)[0]

    def factorise() -> tuple[float, Floats | None]:
        nonlocal whole
        root_of = _spectral_root if spectral else _triangular_root
        whole, log_determinant, singular_values = root_of(whole)
        return log_determinant, singular_values

    with Heartbeat(f"Factorising the covariance of {count:,} values", communicator):
        log_determinant, singular_values = communicator.on_root(factorise)
    root = np.zeros((count, len(rows.mine)))
    for piece in pieces:
        root[piece, own] = to_root(piece).adjoint(whole[None, piece])[0] / np.sqrt(mu)
    return Inverse(
        root, unweighted, problem.errors, mu, log_determinant, singular_values, communicator
    )


def _triangular_root(matrix: Floats) -> tuple[Floats, float, None]:
    """Return the root of (1 + matrix)^-1 in its place. The transposes are in LAPACK's order."""
    matrix.flat[:: len(matrix) + 1] += 1
    try:
        lapack.cholesky(matrix.T)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "Rounding leaves the observations' covariance without a factor: the prior is far too "
            "loose for their sigmas. Tighten it, or make its loosest part a trend."
        ) from None
    log_determinant = 2 * float(np.log(np.diag(matrix)).sum())
    lapack.invert_triangle(matrix.T)
    return matrix, log_determinant, None


def _spectral_root(matrix: Floats) -> tuple[Floats, float, Floats]:
    squares, root = lapack.eigenvectors(matrix.T)[::-1].clip(min=0), matrix[::-1]
    for vector, square in zip(root, squares, strict=True):
        # A vector's sign is free. Fixing it keeps the files the same on any number of ranks.
        vector *= np.sign(vector[np.abs(vector).argmax()]) / np.sqrt(1 + square)
    return root, float(np.log1p(squares).sum()), np.sqrt(squares)
