"""A prior as its elements in time, which are independent, with each dealt out by place."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.parallel import Communicator, Exchange, Split
from parinv.priors.family import Family, Term, days_of
from parinv.priors.flux_model import FluxModel

_WORTH_FILLING = 0.1


@dataclass(frozen=True, eq=False)
class Strand:
    """One term's elements. Each is a vector of weights of the term's patterns, and this rank has
    its `columns`."""

    family: Family
    term: Term
    first_knot: int
    communicator: Communicator
    _seen: dict[int, tuple[Sparse, Any]] = field(default_factory=dict)

    @cached_property
    def columns(self) -> Split:
        return Split.even(self.term.patterns.shape[1], self.communicator)

    @cached_property
    def elements(self) -> list["Element"]:
        family, used = self.family, self.term.used(range(self.family.elements))
        knots = sparse.diags_array(self.term.amplitudes, format="csc")[:, used]
        if family.transform:
            knots = sparse.csc_array(family.transform.synthesise(knots.toarray()[None])[0])
        if family.modulation is not None:
            knots = family.smoothing @ knots
        knots = sparse.csc_array(knots)
        knots.sort_indices()
        first, end = days_of(family.basis @ knots)
        spans = zip(first, np.maximum(end, family.repeats * family.basis.shape[0]), strict=True)
        own = zip(
            *(np.split(each, knots.indptr[1:-1]) for each in (knots.indices, knots.data)),
            strict=True,
        )
        return [
            Element(self, number, self.first_knot + at, weights, range(*days))
            for number, ((at, weights), days) in enumerate(zip(own, spans, strict=True))
        ]

    @cached_property
    def patterns(self) -> Sparse:
        return sparse.csr_array(self.term.patterns[:, self.columns.slice])

    def seen_through(self, space: Sparse) -> Any:
        if id(space) not in self._seen:
            self._seen[id(space)] = space, _filled(space @ self.patterns)
        return self._seen[id(space)][1]

    def correlate(self, block: Floats) -> Floats:
        """Return the product with one element's prior covariance at mu = 1. Collective."""
        family, gmrf = self.family, self.term.field
        if gmrf is not None:
            rows = Split.even(len(block), self.communicator).mine
            whole = self._exchange(len(block), rows)
            return whole.adjoint(gmrf.root(gmrf.adjoint(whole.apply(block[None])[0]))[None])[0]
        if family.correlation is not None and family.correlation.in_space is not None:
            return family.correlation.in_space.apply(block)
        return block * (not family.trend)

    def parameters(self, weights: Floats, duals: Floats) -> Floats:
        """Take all the elements' weights, (k, elements, columns), to this rank's part of p.

        The weights are `correlate` of the `duals`, but for a trend. Collective.
        """
        used = self.term.used(range(self.family.elements))
        edges = np.searchsorted(used, Split.even(self.family.elements, self.communicator).edges)
        whole = self._exchange(len(used), Split(edges, self.communicator.rank).mine)
        if self.term.field is None:
            return whole.apply(weights).reshape(len(weights), -1)
        found = whole.apply(duals)
        return self.term.field.adjoint(found.reshape(-1, found.shape[2])).reshape(len(found), -1)

    def _exchange(self, count: int, rows: range) -> Exchange:
        every = range(self.term.patterns.shape[1])
        return Exchange((range(count), self.columns.mine), (rows, every), self.communicator)


@dataclass(frozen=True, eq=False)
class Element:
    strand: Strand
    number: int
    knots: Ints
    """Those of the flux model's `basis` that it has flux at, with these `heights`."""
    heights: Floats
    days: range

    def seen(self, time: Floats, space: Sparse) -> tuple[Floats, Any]:
        """Return `mix` and `matrix`, for a `time` that acts on its knots.

        Then time @ its flux @ space.T is mix @ (matrix @ weights).reshape(-1, places).
        """
        strand = self.strand
        mix: Floats = time * self.heights
        modulation = strand.family.modulation
        if modulation is None:
            return mix.sum(axis=1, keepdims=True), strand.seen_through(space)
        picks = sparse.eye_array(modulation.weights.shape[0], format="csr")
        picks = picks[self.knots - strand.first_knot]
        if len(mix) < len(self.knots):
            mix, picks = np.eye(len(mix)), sparse.csr_array(mix) @ picks
        shapes = modulation.project(picks)
        parts = [space @ sparse.diags_array(shape) @ strand.patterns for shape in shapes]
        return mix, _filled(sparse.vstack(parts, format="csr"))


def strands_of(model: FluxModel) -> Iterator[Strand]:
    """The model must have no correlation in time."""
    first_knot = 0
    for family in model.families:
        for term in family.terms:
            yield Strand(family, term, first_knot, model.communicator)
        first_knot += family.basis.shape[1]


def _filled(matrix: Sparse) -> Any:
    return matrix.toarray() if matrix.nnz > _WORTH_FILLING * np.prod(matrix.shape) else matrix
