"""The parts of a prior that are a function of time times a function of space.

A kernel has no square root at hand. But for any columns U, C U (U' C U)^-1 U' C is at most C, so
the columns of C U (U' C U)^-1/2 stand for independent parameters, in time as in space.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, linalg, sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.parallel import Communicator, Partition
from parinv.priors.term_groups import Term, TermGroup

_MOST_WAVES = 1000
"""Of a kernel in time, only this many of the slowest are offered."""
_ROUNDING = 1e-10
_VALUES_AT_ONCE = 10_000_000


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Terms with the same elements in time. Their parameters are a matrix, (elements, width).

    Each rank has the rows `elements.mine`. `time` and `space` are a transport's.
    """

    group: TermGroup
    terms: tuple[Term, ...]
    starts: tuple[int, ...]
    """Where each term's parameters begin on this rank."""
    elements: Partition
    time: Sparse
    space: Sparse

    @property
    def width(self) -> int:
        return sum(term.patterns.shape[1] for term in self.terms)

    @property
    def is_plain(self) -> bool:
        return self.group.is_plain

    @property
    def is_product(self) -> bool:
        """Whether a wave times a pattern is a product in the transport's input too."""
        return self.group.modulation is None

    def of(self, block: Floats) -> Floats:
        """Return its part of blocks of parameters, shape (k, this rank's elements, width)."""
        count = len(self.elements.mine)
        parts = []
        for term, start in zip(self.terms, self.starts, strict=True):
            width = term.patterns.shape[1]
            parts.append(block[:, start : start + count * width].reshape(len(block), count, width))
        return np.concatenate(parts, axis=2)

    def correlate(self, patterns: Floats) -> Floats:
        """Return the correlation in space times `patterns`, (width, n). Collective."""
        if self.group.correlation is None or (kernel := self.group.correlation.in_space) is None:
            return patterns
        own = np.ascontiguousarray(patterns[kernel.split.slice].T)
        return self.group.correlation.communicator.join(kernel.apply(own)).T

    def independent(self, patterns: Floats) -> Floats:
        """Return patterns of independent weights, from orthonormal gradients. Collective."""
        if self.group.correlation is None or (spread := self.correlate(patterns)) is patterns:
            return patterns
        communicator = self.group.correlation.communicator
        values, vectors = communicator.on_root(lambda: np.linalg.eigh(patterns.T @ spread))
        kept = values > _ROUNDING * values[-1]
        return spread @ (vectors[:, kept] / np.sqrt(values[kept]))

    def to_waves(self, gradients: Floats) -> Floats:
        """Take gradients by element, along the last axis, to waves, the slowest first."""
        if self._correlated_waves is not None:
            return gradients @ self._correlated_waves
        return gradients if self.group.fourier else fft.dct(gradients, norm="ortho")

    def in_time(self, waves: Ints) -> Floats:
        """Return those waves in the transport's columns, (columns, n), if `is_product`."""
        return self.time @ self._knots(waves)

    def in_space(self, mixes: Floats) -> Floats:
        """Take mixes of the patterns, (n, width), to the transport's places, (n, places)."""
        return np.ascontiguousarray((self.space @ self._on_cells(mixes)).T)

    def covariance_in_time(self, days: Sparse) -> Floats:
        """Return the time factor of the transport's input's covariance with sums over `days`,
        (columns, sums), if `is_plain`."""
        transform, knots = self.group.transform, (days @ self.group.basis).T.toarray()[None]
        elements = transform.analyse(knots) if transform else knots
        weighted, used = np.zeros(elements.shape), self.terms[0].used(range(self.group.elements))
        weighted[:, used] = self.terms[0].amplitudes[used, None] ** 2 * elements[:, used]
        return self.time @ (transform.synthesise(weighted) if transform else weighted)[0]

    def covariance_in_space(self, regions: Sparse, budget: str) -> Floats:
        """Return its space factor, for sums of one budget over `regions`: (sums, places)."""
        units = np.eye(regions.shape[0])
        seen = (
            units @ term.seen_through(regions, len(units)) * (term.budget == budget)
            for term in self.terms
        )
        return self.in_space(np.hstack(list(seen)))

    def inputs(self, waves: Ints, mixes: Floats, mix_of: Ints) -> Iterator[Floats]:
        """Yield the transport's input for each of `waves` times its mix, where the shape changes.

        `mix_of` ascends. The shape's records are folded with each wave, so no daily flux is formed.
        """
        shape, places = self.group.modulation, self.space.shape[0]
        assert shape is not None
        distinct, wave_of = np.unique(waves, return_inverse=True)
        needed = np.unique((abs(self.time) @ abs(shape.weights)).indices)
        weights = sparse.csr_array(shape.weights[:, needed])
        folded = [
            self.time @ sparse.diags_array(days) @ weights
            for days in (self.group.smoothing @ self._knots(distinct)).T
        ]
        every = sparse.eye_array(shape.weights.shape[1], format="csr")
        step = max(1, _VALUES_AT_ONCE // max(1, len(needed) * places))
        for first in range(0, len(mixes), step):
            maps = self._on_cells(mixes[first : first + step]).T
            spaces = sparse.vstack([self.space @ sparse.diags_array(each) for each in maps])
            records = replace(shape, weights=every).project(every[needed], spaces.tocsr())
            for number, own in enumerate(np.split(records, len(maps), axis=1), first):
                own = np.ascontiguousarray(own)
                yield from (folded[wave] @ own for wave in wave_of[mix_of == number])

    @cached_property
    def _correlated_waves(self) -> Floats | None:
        """Under a kernel in time, waves of independent weights, (elements, waves)."""
        if self.group.correlation is None or (kernel := self.group.correlation.in_time) is None:
            return None
        count = int(self.elements.edges[-1])
        cosines = fft.idct(np.eye(min(count, _MOST_WAVES), count), norm="ortho")
        spread = kernel.apply(cosines)
        gram = cosines @ spread.T
        gram += _ROUNDING * gram[0, 0] * np.eye(len(gram))
        return linalg.solve_triangular(linalg.cholesky(gram, lower=True), spread, lower=True).T

    def _knots(self, waves: Ints) -> Floats:
        used: Ints = self.terms[0].used(range(self.group.elements))
        if self._correlated_waves is not None:
            mixes = self._correlated_waves[:, waves]
        else:
            mixes = 1.0 * np.equal.outer(np.arange(len(used)), waves)
            mixes = mixes if self.group.fourier else fft.idct(mixes, axis=0, norm="ortho")
        knots = np.zeros((self.group.elements, len(waves)))
        knots[used] = self.terms[0].amplitudes[used, None] * mixes
        return self.group.transform.synthesise(knots[None])[0] if self.group.transform else knots

    def _on_cells(self, mixes: Floats) -> Floats:
        cuts = np.cumsum([term.patterns.shape[1] for term in self.terms])
        parts = zip(self.terms, np.split(mixes.T, cuts[:-1]), strict=True)
        fields = (
            term.patterns @ (part if term.field is None else term.field.root(part.T).T)
            for term, part in parts
        )
        return np.asarray(sum(fields))


def spectra_of(
    groups: tuple[TermGroup, ...], time: Sparse, space: Sparse, communicator: Communicator
) -> list[Spectrum]:
    """`time` acts on all the groups' knots. A trend has no prior, and so no spectrum."""
    found, first_knot, start = [], 0, 0
    for group in groups:
        split, alike = (
            Partition.even(group.elements, communicator),
            dict[bytes, list[tuple[Term, int]]](),
        )
        for term in group.terms:
            alike.setdefault(np.trim_zeros(term.amplitudes, "b").tobytes(), []).append(
                (term, start)
            )
            start += len(term.used(split.mine)) * term.patterns.shape[1]
        own = time[:, first_knot : first_knot + group.basis.shape[1]]
        first_knot += group.basis.shape[1]
        for members in () if group.trend else alike.values():
            terms, starts = zip(*members, strict=True)
            edges = np.searchsorted(terms[0].used(range(group.elements)), split.edges)
            found.append(Spectrum(group, terms, starts, Partition(edges, split.rank), own, space))
    return found
