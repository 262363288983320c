"""The prior: flux = fixed + F p, with p of covariance C / mu (Rödenbeck 2005, Eq. 37).

C is the identity but for terms with a kernel, and is known only by its product, `correlate`. A
trend's coefficients have no prior, and C leaves them out.
"""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Sparse
from parinv.parallel import Communicator, Runs, Split
from parinv.priors.family import Family, Term, touched
from parinv.priors.series import FluxSeries
from parinv.priors.spectra import Spectrum, spectra_of
from parinv.priors.trend import TrendTerms

OFFSET = "initial concentration"
"""The name and budget of a last term that has no flux: the error of `prior.initial_ppm`."""
_FIRST_BUDGETS = ("land", "ocean", "fossil")
_VALUES_IN_CACHE = 500_000


@dataclass(frozen=True, eq=False)
class FluxModel:
    """Flux is only ever seen as time @ flux @ space.T, for a `time` that each rank chooses.

    `space` is the same on all ranks. `budgets` picks components, and None takes them all.
    """

    fixed: tuple[tuple[str, FluxSeries], ...]
    families: tuple[Family, ...]
    mu: float
    communicator: Communicator
    fixed_errors: tuple[tuple[float, FluxSeries], ...] = ()
    """Fixed terms of which a share counts as an error of the observations."""
    true_fixed: tuple[tuple[str, FluxSeries], ...] | None = None
    """The fixed terms of a twin's truth, where they are others."""

    def of_kind(self, kind: str) -> "FluxModel":
        """Return the model that the parameters of this name belong to."""
        given = kind == "truth" and self.true_fixed
        return replace(self, fixed=given) if given else self

    @property
    def is_white(self) -> bool:
        """Whether C is the identity, apart from a trend."""
        return all(family.correlation is None for family in self.families)

    def correlate(self, block: Floats) -> Floats:
        """Return C block. Collective."""
        if all(family.is_independent for family in self.families):
            return block
        sizes = [family.local_size(self.communicator) for family in self.families]
        parts = zip(self.families, np.split(block, np.cumsum(sizes)[:-1], axis=1), strict=True)
        return np.hstack([family.correlate(part) for family, part in parts])

    @cached_property
    def trend(self) -> TrendTerms:
        return TrendTerms.of(self.families, self.communicator)

    def variance_of(self, gradient: Floats) -> float:
        """Return the prior variance of gradient @ p. Collective."""
        return abs(self.communicator.dot(gradient, self.correlate(gradient[None]))) / self.mu

    @property
    def terms(self) -> list[Term]:
        return [term for family in self.families for term in family.terms]

    @property
    def budgets(self) -> list[str]:
        named = [budget for budget, _ in self.fixed] + [term.budget for term in self.terms]
        return [name for name in dict.fromkeys([*_FIRST_BUDGETS, *named]) if name != OFFSET]

    @cached_property
    def offset(self) -> Floats | None:
        """The gradient of the initial concentration in ppm, if that is an unknown."""
        if self.terms[-1].name != OFFSET:
            return None
        gradient = np.zeros(sum(map(len, self.runs.places)))
        gradient[len(gradient) - len(self.runs.places[-1]) :] = self.terms[-1].patterns[0, 0]
        return gradient

    def offset_of(self, parameters: Floats) -> float:
        """Collective."""
        return 0.0 if self.offset is None else self.communicator.dot(self.offset, parameters)

    @cached_property
    def basis(self) -> Sparse:
        """F p = basis @ knots, shape (days, knots)."""
        return sparse.hstack([family.basis for family in self.families], format="csr")

    def mean(
        self, time: Sparse, space: Sparse | None, budgets: Collection[str] | None = None
    ) -> Floats:
        """With no `space`, it is on the cells."""
        cells = self.terms[0].patterns.shape[0]
        total = np.zeros((time.shape[0], cells if space is None else space.shape[0]))
        for budget, series in self.fixed:
            if budgets is None or budget in budgets:
                total += series.project(time, space)
        return total

    def view(
        self, time: Sparse, space: Sparse, budgets: Collection[str] | None = None
    ) -> "FluxView":
        """Return p -> time @ (F p) @ space.T. Collective."""
        return self.knot_view(sparse.csr_array(time) @ self.basis, space, budgets)

    def knot_view(
        self, time: Sparse, space: Sparse, budgets: Collection[str] | None = None
    ) -> "FluxView":
        """The same, for a `time` that acts on the knots of `basis`."""
        names = {term.name for term in self.terms if budgets is None or term.budget in budgets}
        return FluxView(self, sparse.csr_array(time), space, names)

    @cached_property
    def runs(self) -> Runs:
        """This rank's parameters in the whole vector: by term, element in time, then in space."""
        places, first = [], 0
        for family in self.families:
            mine = Split.even(family.elements, self.communicator).mine
            for term in family.terms:
                before, own = len(term.used(range(mine.start))), len(term.used(mine))
                width = term.patterns.shape[1]
                places.append(range(first + before * width, first + (before + own) * width))
                first += term.parameters
        return Runs(tuple(places), first)

    def variance(self, time: Sparse, budget: str) -> Floats:
        """Return the exact prior variance of time @ flux in each cell, shape (times, cells)."""
        parts = (
            family.variance(term, time)
            for family in self.families
            for term in family.terms
            if term.budget == budget
        )
        return reduce(add, parts) / self.mu

    @property
    def adjustable(self) -> list[str]:
        """The budgets that have parameters."""
        return [name for name in self.budgets if any(term.budget == name for term in self.terms)]

    def variability(self) -> "FluxModel":
        """Return the model without its fixed terms and those that are constant in time."""
        families = (
            replace(family, terms=tuple(term for term in family.terms if not term.amplitudes[0]))
            if family.fourier
            else family
            for family in self.families
        )
        return replace(self, fixed=(), families=tuple(families))

    def draw(self, *seed: int) -> Floats:
        """Return this rank's part of a draw of p, which does not depend on the rank count.

        Collective.
        """
        parts = []
        for family in self.families:
            mine, rows = Split.even(family.elements, self.communicator).mine, [np.zeros(0)]
            for term in family.terms:
                for element in mine.start + term.used(mine):
                    generator = np.random.default_rng(
                        [*seed, zlib.crc32(term.name.encode()), element]
                    )
                    rows.append(generator.standard_normal(term.patterns.shape[1]))
            own = np.concatenate(rows) * (not family.trend)
            parts.append(family.correlation.root(own[None])[0] if family.correlation else own)
        return np.concatenate(parts) / np.sqrt(self.mu)


class FluxView:
    """Blocks of this rank's parameters, (k, size), to blocks of shape (k, times, places)."""

    def __init__(self, model: FluxModel, time: Sparse, space: Sparse, names: set[str]) -> None:
        self._places, self.runs = space.shape[0], model.runs
        self._model, self._all_knots, self._space = model, time, space
        self.is_white, self.correlate = model.is_white, model.correlate
        self._parts, columns = [], [np.zeros(0, dtype=np.int64)]
        self._families: list[Family] = []
        first_knot = size = rows = 0
        for family in model.families:
            count, local = family.basis.shape[1], family.local_size(model.communicator)
            if any(term.name in names for term in family.terms):
                knots = touched(time[:, first_knot : first_knot + count])
                view = family.view(knots, space, names, model.communicator)
                self._parts.append(
                    (view, slice(size, size + local), slice(rows, rows + len(knots)))
                )
                self._families.append(family)
                columns.append(first_knot + np.arange(knots.start, knots.stop))
                rows += len(knots)
            first_knot, size = first_knot + count, size + local
        self.input_shape: tuple[int, ...] = (size,)
        self.time: Sparse = time[:, np.concatenate(columns)]
        """What `apply` does to the result of `knots`."""
        self._time_adjoint = self.time.T.tocsr()
        values = time.shape[1] * self._places / model.communicator.size
        self._at_once = max(1, int(_VALUES_IN_CACHE / values))

    @property
    def trend(self) -> TrendTerms:
        return self._model.trend

    @property
    def spectra(self) -> list[Spectrum]:
        """Of all the model's terms."""
        model = self._model
        return spectra_of(model.families, self._all_knots, self._space, model.communicator)

    def knots(self, block: Floats) -> Floats:
        pieces = [view.apply(block[:, parameters]) for view, parameters, _ in self._parts]
        return np.concatenate([np.zeros((len(block), 0, self._places)), *pieces], axis=1)

    def apply(self, block: Floats) -> Floats:
        return _each(self.time, self.knots(block))

    def adjoint(self, block: Floats) -> Floats:
        knots, result = _each(self._time_adjoint, block), np.zeros((len(block), *self.input_shape))
        for view, parameters, rows in self._parts:
            result[:, parameters] = view.adjoint(knots[:, rows])
        return result

    def covariance(self, block: Floats) -> Floats:
        """Return apply(correlate(adjoint(block))). It uses up `block`."""
        for first in range(0, len(block), self._at_once):
            some = block[first : first + self._at_once]
            knots = _each(self._time_adjoint, some)
            for view, _, rows in self._parts:
                knots[:, rows] = view.covariance(knots[:, rows])
            for vector, values in enumerate(knots):
                some[vector] = self.time @ values
        return block

    def quadratic(self, block: Floats) -> float:
        """Return this rank's share of the sum of block * covariance(block)."""
        total = 0.0
        for first in range(0, len(block), self._at_once):
            knots = _each(self._time_adjoint, block[first : first + self._at_once])
            for view, _, rows in self._parts:
                own = np.ascontiguousarray(knots[:, rows])
                total += float(np.vdot(own, view.covariance(own.copy())))
        return total

    def covariance_with(self, other: "FluxView", block: Floats) -> Floats:
        """The same with the adjoint of `other`, all of whose terms this view has."""
        theirs = {
            family: (view, rows)
            for family, (view, _, rows) in zip(other._families, other._parts, strict=True)
        }
        result = np.empty((len(block), self.time.shape[0], self._places))
        for first in range(0, len(block), self._at_once):
            seen = _each(other._time_adjoint, block[first : first + self._at_once])
            knots = np.zeros((len(seen), self.time.shape[1], self._places))
            for family, (view, _, rows) in zip(self._families, self._parts, strict=True):
                if family in theirs:
                    partner, own = theirs[family]
                    knots[:, rows] = view.covariance_with(partner, seen[:, own])
            for vector, values in enumerate(knots, first):
                result[vector] = self.time @ values
        return result


def _each(matrix: Sparse, block: Floats) -> Floats:
    if len(block) == 1:
        return (matrix @ block[0])[None]
    result = np.empty((len(block), matrix.shape[0], block.shape[2]))
    for vector, values in enumerate(block):
        result[vector] = matrix @ values
    return result
