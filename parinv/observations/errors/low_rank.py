"""Adding offsets, which many values share, to other errors."""

from abc import abstractmethod

import numpy as np

from parinv.arrays import Floats, Sparse
from parinv.observations.errors.base import ErrorModel, ObservationErrors
from parinv.parallel import Communicator


class ErrorsWithOffsets(ErrorModel):
    """R = R0 + B S B'. With T the whitening of R0 and U = T B, R is whitened by (1 - U M U') T.

    The small matrix M makes the bracket the inverse root of 1 + U S U'. Offsets span the ranks, so
    each product takes one sum over ranks of the length of S. A subclass says how U is applied.

    Args:
        others: R0.
        basis: This rank's rows of B.
        covariance: S.
    """

    def __init__(
        self,
        others: ObservationErrors,
        basis: Sparse,
        covariance: Floats,
        communicator: Communicator,
    ) -> None:
        self._others, self._basis, self._covariance = others, basis, covariance
        self._sum = communicator.sum
        gram = self._sum(self._gram())
        self._mix, self._log_determinant = communicator.on_root(
            lambda: _inverse_root(covariance, gram)
        )

    def parts(self) -> tuple[ObservationErrors, Sparse, Floats]:
        """Return R0, this rank's rows of B, and S."""
        return self._others, self._basis, self._covariance

    def whiten(self, block: Floats) -> Floats:
        return self._shrunk(self._others.whiten(block))

    def whiten_adjoint(self, block: Floats) -> Floats:
        return self._others.whiten_adjoint(self._shrunk(block))

    def covariance(self, block: Floats) -> Floats:
        shared = self._sum(block @ self._basis) @ self._covariance @ self._basis.T
        return self._others.covariance(block) + shared

    def log_determinant(self) -> float:
        return self._others.log_determinant() + self._log_determinant

    def _shrunk(self, block: Floats) -> Floats:
        return block - self._spread(self._sum(self._coefficients(block)) @ self._mix)

    @abstractmethod
    def _gram(self) -> Floats:
        """Return this rank's part of the sum U' U."""

    @abstractmethod
    def _coefficients(self, block: Floats) -> Floats:
        """Return this rank's part of the sum U' times each vector."""

    @abstractmethod
    def _spread(self, coefficients: Floats) -> Floats:
        """Return U times each vector."""


def _inverse_root(covariance: Floats, gram: Floats) -> tuple[Floats, float]:
    """Return M and the logarithm of the determinant of 1 + U S U', from S and from U' U."""
    root = np.linalg.cholesky(covariance)
    values, vectors = np.linalg.eigh(root.T @ gram @ root)
    lengths, turned = np.sqrt(1 + values.clip(min=0)), root @ vectors
    return turned / (lengths * (1 + lengths)) @ turned.T, 2 * float(np.log(lengths).sum())
