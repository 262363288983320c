"""The reduced model that carries old flux: z[m + 1] = M[m] z[m] + B[m] f[m]."""

from functools import cached_property, partial, reduce
from itertools import pairwise

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.gemm import Matrix, add_product, add_times, in_lines, times
from parinv.parallel import Communicator, Scan
from parinv.transport.jacobian.store import Store
from parinv.transport.protocol import Products

_YEAR = 12
_PRODUCTS_AT_ONCE = 128


class ReducedModel:
    """This rank's run of months. Its state at month `handover` is where the next rank begins.

    Flux has shape (k, 2 * months, cells), in mol per half month. States have shape
    (k, months + 1, size), in ppm, at the start of each month.

    The recursion is a scan over years. Each year is first run from nothing, all at once. Then one
    product a year and a scan over ranks give the true starts, from which the years are run again.
    """

    def __init__(
        self, store: Store, kinds: Ints, size: int, handover: int, communicator: Communicator
    ) -> None:
        self.months, self.size, self._kinds = len(kinds), size, kinds.tolist()
        self._handover, self._communicator = handover, communicator
        self._members = _by_kind(np.arange(self.months), kinds)
        self._propagators: dict[int, Floats] = {}
        self._responses: dict[int, Floats] = {}
        for kind in self._members:
            propagator, response = store.read_month(kind)
            self._propagators[kind] = propagator
            self._responses[kind] = response.reshape(size, -1)

        self._cuts = np.unique(np.r_[np.arange(0, self.months, _YEAR), handover, self.months])
        starts, lengths = self._cuts[:-1], np.diff(self._cuts)
        # Step j takes every year that is long enough from its month j to the next.
        self._steps = [
            _by_kind(np.flatnonzero(lengths > step), kinds[starts[lengths > step] + step])
            for step in range(_YEAR)
        ]
        years = [tuple(kinds[first:last].tolist()) for first, last in pairwise(self._cuts)]
        products = {
            year: reduce(lambda done, kind: self._propagators[kind] @ done, year, np.eye(size))
            for year in set(years)
        }
        self._years = [products[year] for year in years]
        self._handed = int(np.searchsorted(self._cuts, handover))

    @property
    def nbytes(self) -> int:
        years = {id(year): year for year in self._years}
        held = [*self._propagators.values(), *self._responses.values(), *years.values()]
        return sum(matrix.nbytes for matrix in held)

    @cached_property
    def _scan(self) -> Scan:
        """The first use is collective. The first rank starts from nothing, and the last hands on
        nothing, so two ranks need no matrix."""
        years = self._years[: self._handed * (self._communicator.size > 2)]
        return Scan(
            reduce(lambda done, year: year @ done, years, np.eye(self.size)), self._communicator
        )

    def apply(self, flux: Floats) -> Floats:
        count, _, cells = flux.shape
        flux = in_lines(flux)
        monthly = Matrix.of(flux.reshape(count, self.months, 2 * cells).swapaxes(0, 1))
        states = np.zeros((self.months + 1, count, self.size), flux.dtype)
        sources = Matrix.of(states)
        for kind, months in self._members.items():
            add_times(sources[months + 1], monthly[months], Matrix.of(self._responses[kind]).T)
        starts = np.zeros((len(self._cuts), count, self.size), flux.dtype)
        self._run(starts[1:], states, record=False)
        handed = starts[0]
        for year, propagator in enumerate(self._years[: self._handed]):
            handed = handed @ propagator.T + starts[year + 1]
        starts[0] = self._scan.apply(handed)
        for year, propagator in enumerate(self._years):
            starts[year + 1] += starts[year] @ propagator.T
        states[0] = starts[0]
        self._run(starts[:-1], states, record=True)
        return states.swapaxes(0, 1)

    def adjoint(self, forcing: Floats, flux: Floats) -> None:
        """Add the adjoint of `apply` to `flux`, whose rows for a month must be adjacent."""
        states = forcing.swapaxes(0, 1).copy()
        ends = np.zeros((len(self._cuts), *states.shape[1:]), flux.dtype)
        self._run_back(ends[:-1], states, record=False)
        ends[0] += states[0]
        first = ends[-1]
        for year, propagator in reversed(list(enumerate(self._years))):
            first = ends[year] + first @ propagator
        ends[self._handed] += self._scan.adjoint(first)
        for year, propagator in reversed(list(enumerate(self._years))):
            ends[year] += ends[year + 1] @ propagator
        self._run_back(ends[1:], states, record=True)
        count, _, cells = flux.shape
        assert not flux.size or flux[0].flags.c_contiguous
        monthly = Matrix.of(flux.reshape(count, self.months, 2 * cells).swapaxes(0, 1))
        sources = Matrix.of(states)
        for kind, months in self._members.items():
            add_product(monthly[months], sources[months + 1], Matrix.of(self._responses[kind]))

    def add_products(
        self, products: Products, projections: Floats, month: Ints, responses: Floats
    ) -> None:
        """Add each row's `projections` times the state at its `month`, for products of flux.

        Batches follow each other through the ranks, so no month is run twice.
        """
        rows, seen = _by_kind(np.arange(len(month)), month), Matrix.of(projections)
        propagators = {kind: Matrix.of(matrix) for kind, matrix in self._propagators.items()}

        def advance(batch: tuple[slice, Floats, Floats, Ints], state: Floats) -> Floats:
            some, shares, patterns, pattern_of = batch
            sources, results = {}, Matrix.of(responses[:, some])
            for kind, matrix in self._responses.items():
                halves = (matrix.reshape(2 * self.size, -1) @ patterns.T).take(pattern_of, axis=1)
                sources[kind] = halves.reshape(self.size, 2, -1)
            handed = state
            for now in range(self.months + 1):
                before = Matrix.of(state)
                if now in rows:
                    add_product(results[rows[now]], seen[rows[now]], before)
                handed = state if now == self._handover else handed
                if now < self.months:
                    kind = self._kinds[now]
                    state = np.einsum("shc,hc->sc", sources[kind], shares[2 * now : 2 * now + 2])
                    add_product(Matrix.of(state), propagators[kind], before)
            return handed

        for batch in products.batches(_PRODUCTS_AT_ONCE):
            start = np.zeros((self.size, len(batch[3])), dtype=np.float32)
            self._communicator.relay(start, partial(advance, batch))

    def _run(self, carried: Floats, states: Floats, record: bool) -> None:
        """Take each year's `carried` state to its end, adding what `states` holds on the way."""
        for step, members in enumerate(self._steps):
            for kind, years in members.items():
                months = self._cuts[years] + step + 1
                total, propagator = states[months], Matrix.of(self._propagators[kind])
                add_times(Matrix.of(total), Matrix.of(carried)[years], propagator.T)
                carried[years] = total
                if record:
                    states[months] = total

    def _run_back(self, carried: Floats, states: Floats, record: bool) -> None:
        """The adjoint of `_run`."""
        for step, members in reversed(list(enumerate(self._steps))):
            for kind, years in members.items():
                months = self._cuts[years] + step + 1
                total = carried[years] + states[months]
                if record:
                    states[months] = total
                carried[years] = times(total, self._propagators[kind])


def _by_kind(items: Ints, kinds: Ints) -> dict[int, Ints]:
    return {kind: items[kinds == kind] for kind in np.unique(kinds).tolist()}
