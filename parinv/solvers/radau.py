"""A bound on what is left of a solve, sharper than the residual's norm: block Gauss-Radau.

Let z be the step for a residual r, with A at least `least` times the inverse of that map. Then
r' A^-1 r is at most r' z / least. Explored steps P, with P' A P = 1 and P' r = 0, show where A is
larger than that, and take c' (T - least)^-1 c off r' z, with c = (A P)' z and T = (A P)' step(A P).
Any subset of the steps gives a true bound.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from parinv.arrays import Floats
from parinv.gemm import overlaps
from parinv.parallel import Communicator

_MOST_STEPS = 600
_MARGIN = 0.01
"""T - least is singular where the preconditioner is exact. Adding to it only weakens the bound."""


class Radau:
    def __init__(self, least: float, communicator: Communicator) -> None:
        self._least, self._communicator = least, communicator
        self._products: list[Floats] = []
        self._gram = np.zeros((0, 0))

    def add(self, products: Floats, stepped: Floats, alone: bool) -> None:
        """Note A P and its steps. `alone` says that P may not be conjugate to the earlier ones."""
        while self._products and (alone or len(self._gram) + len(products) > _MOST_STEPS):
            gone = len(self._products.pop(0))
            self._gram = self._gram[gone:, gone:]
        self._products.append(products)
        rows = self._overlaps(stepped)
        self._gram = np.block([[self._gram, rows[:, : len(self._gram)].T], [rows]])

    def relief(self, steps: Floats) -> Floats:
        """Return what may be taken off each residual's product with its step."""
        if not len(self._gram):
            return np.zeros(len(steps))
        shares = self._overlaps(steps)

        def solved() -> Floats:
            shifted = self._gram - (1 - _MARGIN) * self._least * np.eye(len(self._gram))
            try:
                return np.einsum("kp,pk->k", shares, cho_solve(cho_factor(shifted), shares.T))
            except np.linalg.LinAlgError:
                return np.zeros(len(steps))

        return self._communicator.on_root(solved)

    def _overlaps(self, steps: Floats) -> Floats:
        return self._communicator.sum(
            np.hstack([overlaps(block, steps).T for block in self._products])
        )
