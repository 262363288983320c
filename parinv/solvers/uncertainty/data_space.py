"""Many solves with A = mu + S, which is mu times the prior covariance of the whitened mismatch.

Here S = W G C G' W'. By the Woodbury identity, the posterior covariance of p is

    (C - C G' W' A^-1 W G C) / mu

So each variance takes one solve among the observations, which are far fewer than the parameters.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.errors import ConvergenceError
from parinv.io import hdf5
from parinv.io.checkpoints import NO_CHECKPOINTS, Arrays, Checkpoints
from parinv.solvers.block_cg import BlockCG
from parinv.solvers.columns import COLUMNS_AT_ONCE, in_parts
from parinv.solvers.inverse import inverse_of
from parinv.solvers.preconditioner import preconditioner_of
from parinv.solvers.problem import Problem
from parinv.transport.protocol import StoredTransport

_PARAMETER_COLUMNS = 24
_ITERATIONS = 1000
_WORTH_KEEPING = 400
_LANCZOS_ROUNDS = 6
_SO_FAR = ("solutions", "residuals")
_ROUGH_FROM, _ROUGH_TOLERANCE = 10_000, 1e-3
"""Variances take rough products from this many observations and this tolerance on."""
_ROUGH_ERROR = 1e-6
"""What those may do to a variance, as a share of the prior's. The first solve tests it on
`_WITNESSES` or more, and every correction does, so that a greater error widens the doubt."""
_ROUNDING_SHARE = 0.03
"""Of a variance's tolerance."""
_WITNESSES = 8

Targets = Callable[[Floats, Floats], Floats | float]


class DataSpace:
    """Vectors have shape (k, this rank's observations). Every solve learns from those before.

    `memory_bytes`, over all ranks, limits the directions that are kept. `coarse_size` is the
    job's `solver.coarse_size`.
    """

    def __init__(
        self,
        problem: Problem,
        memory_bytes: float,
        coarse_size: int,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
    ) -> None:
        self.problem, self.communicator = problem, problem.communicator
        self.rows, self.checkpoints = problem.rows, checkpoints
        self.fitted = problem.fitted_count
        capacity = memory_bytes / (16 * self.rows.edges[-1])
        self.solver = BlockCG(self.multiply, self.communicator, self._precondition, capacity)
        rough = partial(self._multiply, rough=True)
        self._rough = BlockCG(rough, self.communicator, self._precondition, capacity)
        """Its products are in float32, so its directions serve no other solve."""
        self._doubt, self._witnesses = 1.0, _WITNESSES
        self._names = {self.solver: "directions", self._rough: "rough"}
        self._preconditioner = preconditioner_of(problem, coarse_size)
        self._dropped, self._noted = dict[str, int](), dict[str, int]()
        for solver, name in self._names.items():
            self._restore(solver, name)

    def shared(self, block: Floats) -> hdf5.Shared:
        return hdf5.Shared(block, self.rows.ranges())

    def own(self, file: Any, name: str) -> Floats:
        return hdf5.own_part(file[name], self.rows.ranges())

    def multiply(self, block: Floats) -> Floats:
        """Return A block."""
        return self._multiply(block, rough=False)

    def observe(self, parameters: Floats) -> Floats:
        """Return W G p: the whitened values that a block of parameters causes."""
        return in_parts(self.problem.observe, parameters, _PARAMETER_COLUMNS)

    def attribute(self, block: Floats) -> Floats:
        """Return C G' W' y. For y = A^-1 d, it is the posterior mean that data d would give."""
        return self.attribute_with_signal(block)[0]

    def attribute_with_signal(self, block: Floats) -> tuple[Floats, Floats]:
        """Return `attribute(block)`, and each vector's y' S y, from the same run of the adjoint.

        Over vectors with Y A Y' = 1 that span the space, the y' S y add up to trace(A^-1 S),
        which is the degrees of freedom for signal.
        """
        duals = in_parts(self.problem.observe_adjoint, block, _PARAMETER_COLUMNS)
        parameters = self.problem.forward.prior_sqrt.correlate(duals)
        return parameters, self.communicator.sum(np.einsum("kn,kn->k", duals, parameters))

    def solve(
        self,
        right_sides: Floats,
        targets: Targets,
        name: str,
        natural: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return solutions and residuals that meet `targets`, or raise ConvergenceError.

        `name` stands for these right sides in checkpoints. The `natural` norm of a residual r is
        smaller than its plain one, and its square is still at least mu r' A^-1 r.
        """
        self._drop_directions(self._rough, 0)
        return self._solve(self.solver, right_sides, targets, name, natural)

    def takes_rough(self, tolerance: float) -> bool:
        """Whether variances to this tolerance are worth products in float32."""
        stored = isinstance(self.problem.forward.transport, StoredTransport)
        large = self.fitted >= _ROUGH_FROM and tolerance >= _ROUGH_TOLERANCE
        return stored and large and self._preconditioner is not None

    def solve_for_variances(
        self,
        seen: Floats,
        squares: Floats,
        tolerance: float,
        name: str,
        exactly: Callable[[Ints], Floats] | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """Return the posterior variances of functionals b, with the solutions and residuals.

        `seen` is W G C b and `squares` is b' C b. Each variance is too large, by no more than
        the residual's squared natural norm / mu^2, so its sigma is within `tolerance` of the exact.

        Where it `takes_rough` products, `seen` may be rough too, if `exactly` gives its rows in
        full precision. Variances that rounding could spoil are then corrected, with their `seen`.
        The others may be too small, by `_ROUNDING_SHARE` of their tolerance.
        """
        mu, share = self.problem.mu, 1 - (1 + tolerance) ** -2
        # A variance is the prior's less a reduction, so the prior's rounding sets a floor.
        floor = 2e-16 * squares / mu / max(tolerance, 1e-4)

        def variances(solutions: Floats, residuals: Floats, some: Any = slice(None)) -> Floats:
            # With y the solution for s, y' (s + r) = s' A^-1 s - r' A^-1 r: right to second order.
            explained = np.einsum("kn,kn->k", solutions, seen[some] + residuals)
            return (squares[some] - self.communicator.sum(explained)) / mu

        def targets(allowed: float, least: Floats, some: Any = slice(None)) -> Targets:
            return lambda y, r: mu * np.sqrt(allowed * np.maximum(variances(y, r, some), least))

        def corrected(some: Ints) -> Floats:
            """Go on from their exact residuals, and return how far off their variances were."""
            before = variances(solutions[some], residuals[some], some)
            seen[some] = seen[some] if exactly is None else exactly(some)
            start = solutions[some], seen[some] - self.multiply(solutions[some])
            solutions[some], residuals[some] = self._solve(
                self.solver, seen[some], targets(share, floor[some], some), None, True, start
            )
            return np.abs(variances(start[0], start[1], some) - before)

        if not self.takes_rough(tolerance):
            solutions, residuals = self.solve(seen, targets(share, floor), name, natural=True)
        else:
            rounding = np.maximum(_ROUGH_ERROR * squares / mu, 1e-300)
            aim = targets((1 - _ROUNDING_SHARE) * share, rounding / share)
            solutions, residuals = self._solve(self._rough, seen, aim, name, True)
            room = _ROUNDING_SHARE * share * variances(solutions, residuals) / rounding
            left = np.argsort(room, kind="stable")
            left = left[squares[left] > 0]  # What is known exactly shows nothing of rounding.
            while len(sharp := left[: max(np.sum(room[left] < self._doubt), self._witnesses)]):
                left = left[len(sharp) :]
                excess = np.max(corrected(sharp) / rounding[sharp])
                self._doubt, self._witnesses = max(self._doubt, 3 * excess), 0
        if np.any((found := variances(solutions, residuals)) < floor):
            raise self.communicator.everywhere(
                ConvergenceError(
                    "The observations shrink a sigma about a million times or more, so rounding "
                    "leaves too little of it. Tighten the prior."
                )
            )
        return found, solutions, residuals

    def leading(self, count: int, seed: int) -> Floats:
        """Return about the `count` leading eigenvectors of A, scaled so that V A V' = 1.

        They are Ritz vectors of a block Lanczos process of their own, so they depend on the seed
        alone. Later solves gain from its directions.
        """
        count = min(count, self.fitted)
        if count == 0:
            return np.zeros((0, len(self.rows.mine)))
        lanczos = BlockCG(self.multiply, self.communicator)
        start = np.array([self.problem.noise(seed, 1, column) for column in range(-(-count // 2))])
        self._restore(lanczos, "lanczos")
        rounds = _LANCZOS_ROUNDS - len(lanczos.kept)
        lanczos.solve(start, lambda *_: 1e-9, rounds, lambda *_: self._tick(lanczos, "lanczos"))
        steps, products = (np.concatenate(part) for part in zip(*lanczos.kept, strict=True))
        self.solver.learn(steps, products)
        gram = self.communicator.sum(steps @ steps.T)
        return self.communicator.on_root(lambda: np.linalg.eigh(gram)[1][:, :count].T) @ steps

    def _solve(
        self,
        solver: BlockCG,
        right_sides: Floats,
        targets: Targets,
        name: str | None,
        natural: bool,
        start: Sequence[Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """With no `name`, its iterates are in no checkpoint."""
        checkpoints = NO_CHECKPOINTS if name is None else self.checkpoints.within(name)
        rough = solver is self._rough

        def monitor(*state: Floats) -> bool:
            arrays: Arrays = dict(zip(_SO_FAR, map(self.shared, state), strict=True))
            checkpoints.note("so-far", {**arrays, "rough": np.array(int(rough))}.copy)
            return self._tick(solver, self._names[solver])

        def read(file: Any) -> list[Floats]:
            # A launch with another coarse_size may not take rough products, nor correct for them.
            if not rough and "rough" in file and file["rough"][()]:
                return []
            return [self.own(file, key) for key in _SO_FAR]

        least = self.problem.mu if natural else None
        if self._preconditioner:  # Only the last solve or two then help more than they cost.
            self._drop_directions(solver, _WORTH_KEEPING)
        saved = checkpoints.load("so-far", read)
        solutions, residuals = solver.solve(
            right_sides, targets, _ITERATIONS, monitor, saved or start, natural, least
        )
        if not np.all(solver.norms <= targets(solutions, residuals)):
            raise self.communicator.everywhere(
                ConvergenceError(
                    f"An uncertainty solve missed its bound in {_ITERATIONS} iterations. Raise "
                    "uncertainty.memory_gb or uncertainty.budget_tolerance, or the bound of "
                    "parinv.invert."
                )
            )
        return solutions, residuals

    def _multiply(self, block: Floats, rough: bool) -> Floats:
        product = partial(self.problem.signal_covariance, rough=rough)
        return in_parts(product, block, COLUMNS_AT_ONCE * (1 + rough)) + self.problem.mu * block

    def _precondition(self, residuals: Floats) -> Floats:
        if self._preconditioner is None:
            return residuals
        return in_parts(self._preconditioner, residuals, 5 * COLUMNS_AT_ONCE)

    def _drop_directions(self, solver: BlockCG, count: int) -> None:
        """Keep the fewest of the latest blocks that have `count` directions."""
        while solver.kept and sum(len(steps) for steps, _ in solver.kept[1:]) >= count:
            del solver.kept[0]
            self._dropped[self._names[solver]] += 1

    def _tick(self, solver: BlockCG, name: str) -> bool:
        """Each block of directions is written once, to a file of its own."""
        first = self._dropped[name]
        for number in range(max(first, self._noted[name]), first + len(solver.kept)):
            block = map(self.shared, solver.kept[number - first])
            self.checkpoints.note(
                f"{name}.{number}", dict(zip(("steps", "products"), block, strict=True)).copy
            )
        self._noted[name] = first + len(solver.kept)
        self.checkpoints.note(f"span-{name}", {"span": np.array([first, self._noted[name]])}.copy)
        self.checkpoints.within(name).forget_unsaved(map(str, range(first)))
        self.checkpoints.tick()
        return False

    def _restore(self, solver: BlockCG, name: str) -> None:
        """A block is conjugate only to those before it, so all after a lost one go too."""

        def read(file: Any) -> tuple[Floats, Floats]:
            return self.own(file, "steps"), self.own(file, "products")

        span = self.checkpoints.load(f"span-{name}", lambda file: file["span"][()].tolist())
        first, end = span or (0, 0)
        for number in range(first, end):
            if (block := self.checkpoints.load(f"{name}.{number}", read)) is None:
                break
            solver.kept.append(block)
        self._dropped[name], self._noted[name] = first, first + len(solver.kept)
        self.checkpoints.within(name).forget(keep=map(str, range(first, self._noted[name])))


class DirectSpace(DataSpace):
    """The same with an exact inverse, which `solvers.inverse` makes."""

    def __init__(
        self, problem: Problem, spectral: bool, checkpoints: Checkpoints = NO_CHECKPOINTS
    ) -> None:
        super().__init__(problem, 0, 0, checkpoints)
        self.inverse = inverse_of(problem, spectral, checkpoints)

    def multiply(self, block: Floats) -> Floats:
        return self.inverse.multiply(block)

    def solve(
        self,
        right_sides: Floats,
        targets: Targets,
        name: str,
        natural: bool = False,
    ) -> tuple[Floats, Floats]:
        """A second pass removes most of the factor's rounding."""
        solutions, residuals = np.zeros(right_sides.shape), right_sides
        for _ in range(2):
            solutions += self.inverse(residuals) / self.problem.mu
            residuals = right_sides - self.multiply(solutions)
        return solutions, residuals
