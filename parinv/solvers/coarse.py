"""Choosing a coarse space: the flux patterns and waves that the observations see most sharply.

Each direction is one function of time times one pattern. Their weights are independent, and they
are found from the gradients of a few random sets of observations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Protocol

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.parallel import Communicator, Partition
from parinv.parallel.routing import sign_run
from parinv.solvers.columns import COLUMNS_AT_ONCE
from parinv.solvers.problem import Problem
from parinv.transport.protocol import Products, StoredTransport

PROBES = 36
_PROBES_AT_ONCE = 12
_PATTERNS = 96
_BAND_RATIO = 1.6
_SEED = 2005
_FEWEST_VALUES, _LEAST_STIFFNESS = 300, 1000.0
"""With less of either, plain CG is done in the time that a costly preconditioner takes to make."""
_DEARER = 4.0
"""Where the shape changes, a direction costs a product, and must be this much stiffer."""


class Spectrum(Protocol):
    """As `parinv.priors.spectra.Spectrum`."""

    @property
    def elements(self) -> Partition: ...

    @property
    def width(self) -> int: ...

    @property
    def is_plain(self) -> bool: ...

    @property
    def is_product(self) -> bool: ...

    def of(self, block: Floats) -> Floats: ...

    def correlate(self, patterns: Floats) -> Floats: ...

    def independent(self, patterns: Floats) -> Floats: ...

    def to_waves(self, gradients: Floats) -> Floats: ...

    def in_time(self, waves: Ints) -> Floats: ...

    def in_space(self, mixes: Floats) -> Floats: ...

    def inputs(self, waves: Ints, mixes: Floats, mix_of: Ints) -> Iterator[Floats]: ...


@dataclass(frozen=True, eq=False)
class _Candidates:
    """Wave `wave[c]` times `patterns[pattern[c]]` has about the curvature `stiffness[c]`."""

    spectrum: Spectrum
    patterns: Floats
    wave: Ints
    pattern: Ints
    stiffness: Floats

    def above(self, floor: float) -> "_Candidates":
        kept = np.flatnonzero(self.stiffness > floor)
        used, pattern = np.unique(self.pattern[kept], return_inverse=True)
        return _Candidates(
            self.spectrum, self.patterns[used], self.wave[kept], pattern, self.stiffness[kept]
        )

    def products(self) -> Products:
        waves, wave = np.unique(self.wave, return_inverse=True)
        spectrum = self.spectrum
        return Products(
            spectrum.in_time(waves), spectrum.in_space(self.patterns), wave, self.pattern
        )


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """Directions Z with Z Z' at most C."""

    products: Products | None
    shaped: list[_Candidates]
    """Those whose shape changes with time. They come last."""
    size: int

    def add_responses(self, transport: StoredTransport, responses: Floats) -> None:
        """responses[:, c] += G times direction c, in float32. Collective."""
        first = 0
        if self.products is not None:
            transport.add_products(self.products, responses)
            first = len(self.products.time_of)
        for each in self.shaped:
            inputs = each.spectrum.inputs(each.wave, each.patterns, each.pattern)
            while block := list(islice(inputs, COLUMNS_AT_ONCE)):
                responses[:, first : first + len(block)] += transport.apply(np.array(block)).T
                first += len(block)


def stiffness(problem: Problem) -> float:
    """Return about the sum of the data's curvatures over the prior's, by one run of the adjoint,
    or 0 if the problem is easy. Collective."""
    communicator = problem.communicator
    if problem.fitted_count < _FEWEST_VALUES:
        return 0.0
    gradient = problem.observe_adjoint(np.sign(problem.noise(_SEED))[None])
    found = communicator.dot(gradient, problem.forward.prior_sqrt.correlate(gradient)) / problem.mu
    return found * (found > _LEAST_STIFFNESS)


def coarse_space(
    problem: Problem, least: float, most: int, plain: bool = False
) -> CoarseSpace | None:
    """Return up to `most` directions where the data weigh `least` times the prior. Collective.

    With `plain`, terms with a kernel or a changing shape are left out.
    """
    spectra: list[Spectrum] = list(problem.forward.prior_sqrt.spectra)
    if not all(each.is_plain for each in spectra) and (plain or not stiffness(problem)):
        spectra = [each for each in spectra if each.is_plain]
    if not spectra:
        return None
    samples, found = _samples(problem, spectra), []
    for spectrum in spectra:
        floor = least * problem.mu * (1 if spectrum.is_product else _DEARER)
        found.append(_candidates(spectrum, samples.pop(0), floor, problem.communicator))
    ranked = np.sort(np.concatenate([each.stiffness for each in found]))[::-1]
    floor = ranked[most] if len(ranked) > most else 0.0
    chosen = [kept for each in found if len((kept := each.above(floor)).wave)]
    parts = [each.products() for each in chosen if each.spectrum.is_product]
    shaped = [each for each in chosen if not each.spectrum.is_product]
    size = sum(len(each.wave) for each in chosen)
    return CoarseSpace(Products.joined(parts) if parts else None, shaped, size) if size else None


def _samples(problem: Problem, spectra: list[Spectrum]) -> list[Floats]:
    """Return gradients whose covariance is the data's part of the Hessian, by spectrum."""
    mine, count = problem.rows.mine, int(problem.rows.edges[-1])
    samples = [np.empty((PROBES, len(s.elements.mine), s.width), np.float32) for s in spectra]
    for first in range(0, PROBES, _PROBES_AT_ONCE):
        starts = range(mine.start, mine.start + _PROBES_AT_ONCE * count, count)
        signs = np.array([sign_run([_SEED, first], range(at, at + len(mine))) for at in starts])
        gradients = problem.observe_adjoint(signs)
        for spectrum, kept in zip(spectra, samples, strict=True):
            kept[first : first + _PROBES_AT_ONCE] = spectrum.of(gradients)
    return samples


def _candidates(
    spectrum: Spectrum, samples: Floats, least: float, communicator: Communicator
) -> _Candidates:
    """Find the patterns that the samples lie in, and then order them for each band of waves."""
    flat = samples.reshape(-1, spectrum.width)
    basis = np.eye(spectrum.width)
    if spectrum.width > _PATTERNS:
        basis = np.random.default_rng(_SEED).standard_normal((spectrum.width, _PATTERNS))
        # Slow waves would drown the patterns of the others in float32, so all are made alike.
        sizes = np.sqrt(np.einsum("kew,kew->e", samples, samples))
        scales = np.tile(1 / np.where(sizes > 0, sizes, 1), PROBES)[:, None]
        for _ in range(2):
            seen = scales * (flat @ spectrum.correlate(basis).astype(np.float32)) * scales
            basis = communicator.on_root(partial(np.linalg.qr, communicator.sum(flat.T @ seen)))[0]
    basis = spectrum.independent(basis)
    reduced = (flat @ basis.astype(np.float32)).reshape(PROBES, -1, basis.shape[1])
    reduced = communicator.join(reduced.transpose(0, 2, 1))

    def ordered() -> tuple[Floats, Ints, Ints, Floats]:
        waves = spectrum.to_waves(reduced)
        count = waves.shape[2]
        edges = np.unique(np.geomspace(1, count + 1, _band_count(count)).round().astype(int)) - 1
        patterns, columns = list[Floats](), []
        for first, last in pairwise(edges):
            band = waves[:, :, first:last].transpose(2, 0, 1).astype(np.float64)
            stacked = band.reshape(-1, band.shape[2])
            turn = np.linalg.eigh(stacked.T @ stacked)[1]
            stiffness = np.mean((band @ turn) ** 2, axis=1)
            pattern, wave = np.nonzero(least < stiffness.T)
            used, pattern_number = np.unique(pattern, return_inverse=True)
            before = sum(map(len, patterns))
            columns.append((first + wave, before + pattern_number, stiffness[wave, pattern]))
            patterns.append(turn[:, used].T)
        wave, pattern, stiffness = map(np.concatenate, zip(*columns, strict=True))
        return np.concatenate(patterns), wave, pattern, stiffness

    turns, wave, pattern, stiffness = communicator.on_root(ordered)
    return _Candidates(spectrum, turns @ basis.T, wave, pattern, stiffness)


def _band_count(elements: int) -> int:
    return 2 + int(np.log(elements + 1) / np.log(_BAND_RATIO))
