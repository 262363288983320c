"""A data space whose solves are made among the parameters, for very many values on line."""

from collections.abc import Callable

import numpy as np

from parinv.arrays import Floats
from parinv.solvers.systems import AIM
from parinv.solvers.uncertainty.data_space import DataSpace
from parinv.solvers.uncertainty.parameter_space import ROUNDS, ParameterSpace

FEWEST_VALUES = 30_000
"""With fewer, plain solves soon learn all the stiff directions, and then cost less."""


class BinnedSpace(DataSpace):
    """A^-1 s = (s - W G p) / mu, for the posterior mean p that the data s would give.

    An inexact p leaves a gradient G' f + t. Taking W R f off s as well leaves mu r' A^-1 r at most
    f' R f + t' C t / mu, which is the gap between the cost and its dual.
    """

    def __init__(self, parameters: ParameterSpace, memory_bytes: float) -> None:
        super().__init__(parameters.system.problem, memory_bytes, 0, parameters.checkpoints)
        self._parameters = parameters

    def solve(
        self,
        right_sides: Floats,
        targets: Callable[[Floats, Floats], Floats | float],
        name: str,
        natural: bool = False,
    ) -> tuple[Floats, Floats]:
        """Where rounding stops that short of the targets, the plain solve is made."""
        problem, space, system = self.problem, self._parameters, self._parameters.system
        sides = [system.right_sides(problem.observe_adjoint(side[None])) for side in right_sides]
        state = space.start(np.concatenate(sides), name)
        solutions, residuals = np.zeros(right_sides.shape), right_sides.copy()
        norms = np.sqrt(self.communicator.sum(np.einsum("kn,kn->k", residuals, residuals)))
        reached = np.sqrt(problem.mu) * norms
        for _ in range(ROUNDS):
            allowed = np.broadcast_to(targets(solutions, residuals), norms.shape)
            if not (unmet := norms > allowed).any():
                return solutions, residuals
            aims = np.where(unmet, AIM**2 * reached * allowed / norms.clip(min=1e-300), np.inf)
            reached = space.improve(state, lambda *_, aims=aims: aims, name)
            for at in np.flatnonzero(unmet):
                forcing, gap = system.split(state[1][at])
                left = right_sides[at] - problem.observe(system.parameters(state[0][at])[None])[0]
                left -= problem.errors.whiten(problem.errors.covariance(forcing))
                solutions[at] = left / problem.mu
                residuals[at] = right_sides[at] - self.multiply(solutions[at][None])[0]
                norms[at] = np.sqrt(self.communicator.dot(residuals[at], residuals[at]))
                if natural:
                    norms[at] = min(norms[at], gap / np.sqrt(problem.mu))
        return super().solve(right_sides, targets, name, natural)
