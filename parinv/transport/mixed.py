"""A transport whose values are combinations of another's, and of sums of the flux."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Mask, Sparse, precision_of
from parinv.geometry.mesh import lat_lon
from parinv.geometry.raster import unit_vectors
from parinv.parallel import Communicator, Exchange, Partition
from parinv.parallel.operators import Operator
from parinv.transport.binning import Binnable, Bins, Positions
from parinv.transport.protocol import NonlinearTransport, Products, StoredTransport, Transport
from parinv.transport.sweep import KnotFlux, Rows, Sweep, sweep_of

_PRODUCTS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Mixed:
    """values = mix @ inner's values + gains @ (sums @ flux, added up over the places).

    The matrices are whole on every rank, but `gains` may have only this rank's rows if nothing
    sweeps. No `mix` stands for the identity. The input is the inner one, and then the sums.
    """

    inner: Transport
    mix: Sparse | None
    sums: Sparse
    gains: Floats
    communicator: Communicator

    @staticmethod
    def of(
        inner: Transport,
        communicator: Communicator,
        mix: Sparse | None = None,
        sums: Sparse | None = None,
        gains: Floats | None = None,
    ) -> "Mixed":
        """Return the kind that can do what `inner` can."""
        mix = None if mix is None else sparse.csr_array(mix)
        if sums is None or gains is None:
            count = inner.rows.edges[-1] if mix is None else mix.shape[0]
            sums, gains = sparse.csr_array((0, inner.time.shape[1])), np.zeros((count, 0))
        kind = _Stored if isinstance(inner, StoredTransport) else Mixed
        kind = _Binnable if isinstance(inner, Binnable) else kind
        kind = _Nonlinear if isinstance(inner, NonlinearTransport) else kind
        return kind(inner, mix, sparse.csr_array(sums), gains, communicator)

    @cached_property
    def rows(self) -> Partition:
        """A value stays about where its parts are."""
        inner, mix = self.inner.rows, self.mix
        if mix is None:
            return inner
        first = np.append(mix.indices, 0)[mix.indptr[:-1]]
        edges = np.searchsorted(np.maximum.accumulate(first), inner.edges)
        return Partition(np.r_[edges[:-1], mix.shape[0]], inner.rank)

    @cached_property
    def time(self) -> Sparse:
        return sparse.vstack([self.inner.time, self.sums], format="csr")

    @property
    def space(self) -> Sparse:
        return self.inner.space

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.time.shape[0], self.space.shape[0]

    def apply(self, block: Floats) -> Floats:
        return self._mixed(self.inner.apply(block[:, : self._columns])) + self._summed(block)

    def adjoint(self, block: Floats) -> Floats:
        result = self.inner.adjoint(self._unmixed(block).astype(precision_of(block), copy=False))
        if not self.sums.shape[0]:
            return result
        sums = (block @ self._gains)[:, :, None].repeat(result.shape[2], axis=2)
        return np.concatenate([result, sums], axis=1, dtype=result.dtype)

    def normal(self, block: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values = self.apply(block)
        return self.adjoint(weights * values), values

    def on_basis(self, basis: Sparse) -> "Mixed":
        sums = sparse.csr_array(self.sums @ basis)
        return replace(self, inner=self.inner.on_basis(basis), sums=sums)

    def sweep(self) -> Sweep:
        return _MixedSweep(self, sweep_of(self.inner, self.communicator))

    @property
    def _columns(self) -> int:
        return int(self.inner.time.shape[0])

    @property
    def _gains(self) -> Floats:
        return self.gains if len(self.gains) == len(self.rows.mine) else self.gains[self.rows.slice]

    @cached_property
    def _own(self) -> tuple[Sparse, Exchange]:
        """This rank's columns of `mix`, for the values that they reach. First use is collective."""
        assert self.mix is not None
        part = self.mix[:, self.inner.rows.slice]
        reached = np.flatnonzero(np.diff(part.indptr))
        have = range(reached[0], reached[-1] + 1) if len(reached) else range(0)
        exchange = Exchange((range(1), have), (range(1), self.rows.mine), self.communicator)
        return part[have.start : have.stop], exchange

    def _mixed(self, values: Floats) -> Floats:
        if self.mix is None:
            return values
        part, exchange = self._own
        return exchange.apply(np.ascontiguousarray(values @ part.T)[:, None])[:, 0]

    def _unmixed(self, block: Floats) -> Floats:
        """The adjoint of `_mixed`."""
        if self.mix is None:
            return np.ascontiguousarray(block)
        part, exchange = self._own
        return np.ascontiguousarray(exchange.adjoint(block[:, None])[:, 0] @ part)

    def _summed(self, block: Floats) -> Floats:
        return block[:, self._columns :].sum(axis=2) @ self._gains.T


class _Stored(Mixed):
    def add_products(self, products: Products, responses: Floats) -> None:
        assert isinstance(self.inner, StoredTransport)
        times, sums = np.split(products.times, [self._columns])
        totals = products.patterns.sum(axis=1)
        for first in range(0, len(products.time_of), _PRODUCTS_AT_ONCE):
            some = slice(first, min(first + _PRODUCTS_AT_ONCE, len(products.time_of)))
            time_of, pattern_of = products.time_of[some], products.pattern_of[some]
            inner = np.zeros((len(self.inner.rows.mine), len(time_of)), dtype=np.float32)
            self.inner.add_products(Products(times, products.patterns, time_of, pattern_of), inner)
            summed = self._gains @ (sums[:, time_of] * totals[pattern_of])
            responses[:, some] += self._mixed(inner.T).T + summed


class _Binnable(Mixed):
    """Each inner value is part of one value at most, as with means."""

    @property
    def days(self) -> int:
        return self._binnable.days

    @property
    def work(self) -> float:
        return self._binnable.work

    @property
    def centres(self) -> Floats:
        return self._binnable.centres

    def positions(self) -> Positions:
        lat, lon, *others = self._binnable.positions()
        sums = self._mixed(np.vstack([unit_vectors(lat, lon).T, *others, np.ones(len(lat))]))
        sizes = np.linalg.norm(sums[:3], axis=0).clip(min=1e-300)
        height, day = sums[3:5] / np.where(sums[5] > 0, sums[5], 1)
        return Positions(*lat_lon((sums[:3] / sizes).T), height, day)

    def binned(self, bins: Bins) -> Operator:
        weights, numbered = self._unmixed(np.array([bins.weights, bins.weights * bins.number]))
        number = np.rint(numbered / np.where(weights != 0, weights, 1)).astype(np.int64)
        inner = self._binnable.binned(replace(bins, number=number, weights=weights))
        gains = np.zeros((bins.count, self.sums.shape[0]))
        np.add.at(gains, bins.number, bins.weights[:, None] * self._gains)
        return _BinnedWithSums(inner, gains, self.input_shape, self.communicator)

    @property
    def _binnable(self) -> Binnable:
        assert isinstance(self.inner, Binnable)
        return self.inner


@dataclass(frozen=True, eq=False)
class _BinnedWithSums:
    inner: Operator
    gains: Floats
    """Of this rank's values, (bins, sums)."""
    input_shape: tuple[int, ...]
    communicator: Communicator

    def apply(self, block: Floats) -> Floats:
        own, sums = np.split(block, [self.inner.input_shape[0]], axis=1)
        return self.inner.apply(own) + self.communicator.sum(sums.sum(axis=2) @ self.gains.T)

    def adjoint(self, block: Floats) -> Floats:
        sums = (block @ self.gains)[:, :, None].repeat(self.input_shape[1], axis=2)
        return np.concatenate([self.inner.adjoint(block), sums], axis=1, dtype=block.dtype)


class _Nonlinear(Mixed):
    def added(self, block: Floats) -> Floats:
        assert isinstance(self.inner, NonlinearTransport)
        return self._mixed(self.inner.added(block[:, : self._columns])) + self._summed(block)

    def linear(self) -> Mixed:
        assert isinstance(self.inner, NonlinearTransport)
        return Mixed.of(self.inner.linear(), self.communicator, self.mix, self.sums, self.gains)


@dataclass(frozen=True, eq=False)
class _MixedSweep:
    mixed: Mixed
    inner: Sweep

    def step(self, mix: Sparse, wanted: Mask, first_day: int, flux: KnotFlux) -> Rows:
        mixed = self.mixed
        inner = mix if mixed.mix is None else mix @ mixed.mix
        found = self.inner.step(sparse.csr_array(inner), wanted, first_day, flux)
        knots = np.unique(mixed.sums.indices)
        if not len(knots):
            return found
        shares = mix @ mixed.gains @ mixed.sums[:, knots]
        rows = shares[:, :, None].repeat(found.rows.shape[2], axis=2)
        return found.plus(Rows.of(knots, rows, wanted, flux))
