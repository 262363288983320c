"""Block conjugate gradients with conjugacy enforced (Rödenbeck 2005, 5.6), without PETSc."""

from collections.abc import Callable, Sequence

import numpy as np

from parinv.arrays import Floats
from parinv.gemm import add_mixes, overlaps
from parinv.parallel import Communicator
from parinv.solvers.radau import Radau

_DEPENDENT, _KNOWN = 1e-12, 1e-5
_NEGLIGIBLE = 0.5
"""The share of each squared target that may lie in combinations which get no direction."""


class BlockCG:
    """Solves with one positive definite matrix, and keeps its directions for every later solve.

    Vectors have shape (k, this rank's part). `to_step` turns a gradient, or residual, into the
    step of steepest descent, and their dot product is its squared natural norm.

    Past `capacity` directions it keeps only the latest block, which exact arithmetic would make
    enough.
    """

    def __init__(
        self,
        multiply: Callable[[Floats], Floats],
        communicator: Communicator,
        to_step: Callable[[Floats], Floats] = lambda gradients: gradients,
        capacity: float = np.inf,
    ) -> None:
        self._multiply, self._to_step, self._communicator = multiply, to_step, communicator
        self._capacity = capacity
        self.kept: list[tuple[Floats, Floats]] = []
        """Blocks of steps, orthonormal in the matrix's inner product, each with its products."""
        self.norms = np.zeros(0)

    def solve(
        self,
        right_sides: Floats,
        targets: Callable[[Floats, Floats], Floats | float],
        iterations: int,
        monitor: Callable[[Floats, Floats], bool] | None = None,
        start: Sequence[Floats] | None = None,
        natural: bool = True,
        least: float | None = None,
    ) -> tuple[Floats, Floats]:
        """Return solutions and residuals, when no residual's norm is above its positive target.

        `targets` gets the solutions and the residuals. After each iteration `monitor` gets the
        same, and returns whether to stop. `start` is such a pair to go on from. The norm is the
        `natural` one, or else the plain one; `norms` has the last. With `least`, the smallest
        eigenvalue of the preconditioned matrix, the natural norm is cut down as `Radau` allows.
        A solution that has met its target is left as it is.
        """
        solutions, residuals = np.zeros(right_sides.shape), np.array(right_sides, order="C")
        if start is not None:
            solutions[:], residuals[:] = start
        active = np.arange(len(residuals))
        self.norms = np.full(len(active), np.inf)

        radau = None if least is None else Radau(least, self._communicator)

        def descend(steps: Floats, products: Floats) -> Floats:
            lengths = self._communicator.sum(overlaps(left, steps))
            add_mixes(solutions, lengths, steps, active)
            add_mixes(left, -lengths, products)
            return lengths

        def measure() -> None:
            residuals[active] = left
            squares = self._communicator.sum(np.einsum("kn,kn->k", left, duals))
            relief = 0.0 if radau is None else radau.relief(duals)
            self.norms[active] = np.sqrt(np.abs(squares - relief))

        latest: list[tuple[Floats, Floats]] = []
        left = residuals.copy()
        for block in self.kept:
            descend(*block)
        duals = self._to_step(left) if natural else left
        measure()
        for _ in range(iterations):
            allowed = np.broadcast_to(targets(solutions, residuals), self.norms.shape)[active]
            unmet = self.norms[active] > allowed
            if not unmet.any():
                break
            active, left, duals = active[unmet], left[unmet], np.ascontiguousarray(duals[unmet])
            steps = self._needed(duals, left, self.norms[active] / allowed[unmet]) @ duals
            steps = steps if natural else self._to_step(steps)
            # The latest block holds nearly all that must go, so the second pass removes rounding.
            unkept = [] if self._capacity else latest
            steps = self._conjugate(self._conjugate(steps, latest), self.kept + unkept)
            if not len(steps):
                break
            latest = [self._keep(steps, self._multiply(steps))]
            lengths, products = descend(*latest[0]), latest[0][1]
            if radau is None:
                duals = self._to_step(left) if natural else left
            else:
                stepped = self._to_step(products)
                add_mixes(duals, -lengths, stepped)
                radau.add(products, stepped, alone=not self._capacity)
            measure()
            if monitor is not None and monitor(solutions, residuals):
                break
        return solutions, residuals

    def learn(self, steps: Floats, products: Floats) -> None:
        """Keep whatever is new in directions that were found elsewhere."""
        sizes = np.sqrt(self._communicator.sum(np.einsum("kn,kn->k", steps, products)))[:, None]
        steps, products = steps / sizes, products / sizes
        for old, old_products in self.kept:
            shares = self._communicator.sum(steps @ old_products.T)
            steps -= shares @ old
            products -= shares @ old_products
        self._keep(steps, products, _KNOWN)

    def conjugate(self, steps: Floats) -> Floats:
        """Return the steps without their parts along the kept directions."""
        return self._conjugate(steps.copy(), self.kept)

    def _keep(self, steps: Floats, products: Floats, floor: float = 0.0) -> tuple[Floats, Floats]:
        """Orthonormalise steps that are conjugate to those kept, and keep them if there is room."""
        mix = self._whitening(steps, products, floor)
        block = mix @ steps, mix @ products
        if sum(len(steps) for steps, _ in self.kept) + len(mix) <= self._capacity:
            self.kept += [block] if len(mix) else []
        else:
            self._capacity = 0  # Later steps are not conjugate to this block, so none may be kept.
        return block

    def _conjugate(self, steps: Floats, blocks: list[tuple[Floats, Floats]]) -> Floats:
        if not blocks:
            return steps
        shares = self._communicator.sum(
            np.hstack([overlaps(steps, products) for _, products in blocks])
        )
        first = 0
        for old, _ in blocks:
            add_mixes(steps, -shares[:, first : first + len(old)], old)
            first += len(old)
        return steps

    def _whitening(self, vectors: Floats, duals: Floats, floor: float = 0.0) -> Floats:
        """Return T with (T vectors) (T duals)' = I, without what is dependent or below `floor`."""
        values, directions = self._spectrum(self._communicator.sum(overlaps(vectors, duals)))
        kept = values > max(_DEPENDENT * values[-1], floor)
        return (directions[:, kept] / np.sqrt(values[kept])).T

    def _needed(self, duals: Floats, residuals: Floats, excess: Floats) -> Floats:
        """Return the fewest combinations that hold all that matters of the residuals, whose norms
        are `excess` times their targets."""
        gram = self._communicator.sum(overlaps(duals, residuals))
        scales = excess / np.sqrt(np.abs(np.diag(gram)))
        values, directions = self._spectrum(gram * np.outer(scales, scales))
        left_out = np.cumsum(directions**2 * values, axis=1).max(axis=0)
        kept = (left_out > _NEGLIGIBLE) & (values > _DEPENDENT * values[-1])
        return (directions[:, kept] / np.sqrt(values[kept])).T * scales

    def _spectrum(self, gram: Floats) -> tuple[Floats, Floats]:
        return self._communicator.on_root(lambda: np.linalg.eigh((gram + gram.T) / 2))
