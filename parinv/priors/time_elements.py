"""Elements in time (Rödenbeck 2005, 3.3.2 and 3.3.6): daily values = basis @ knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from parinv.arrays import Floats, Ints, Sparse, precision_of
from parinv.errors import InputError
from parinv.geometry.period import Period
from parinv.priors.filters import Filter, fourier_frequencies
from parinv.priors.settings import TimeSettings

_SMALLEST_AMPLITUDE = 0.02
_KNOTS_PER_WAVE = 4
_FEWEST_KNOTS_PER_YEAR = 24
_YEAR = 365
_MOST_BY_MATRICES = 200
"""Knots a year up to which two products of matrices are quicker than an FFT."""


@dataclass(frozen=True, eq=False)
class FourierKnots:
    """Turns coefficients [constant, cos 1, sin 1, cos 2, ...] into those of a cubic spline.

    Four knots to the shortest wave reproduce it to 1.3%, and one of half its frequency to 0.05%.
    Knots fall on the same dates every year, so that years can still share a Jacobian's rows.
    """

    waves: int
    years: int

    @property
    def elements(self) -> int:
        return 1 + 2 * self.waves

    @property
    def per_year(self) -> int:
        needed = -(-_KNOTS_PER_WAVE * self.waves // self.years)
        return int(fft.next_fast_len(max(needed, _FEWEST_KNOTS_PER_YEAR), real=True))

    def basis(self, period: Period) -> Sparse:
        """Return B-splines at the middle of each day. Knot j + 1 is at j / per_year years."""
        knot, remainder = np.divmod((2 * common_year_days(period) + 1) * self.per_year, 2 * _YEAR)
        after = remainder / (2 * _YEAR)
        before = 1 - after
        values = [
            before**3,
            4 - 3 * after**2 * (1 + before),
            4 - 3 * before**2 * (1 + after),
            after**3,
        ]
        entries = (np.column_stack(values).ravel() / 6, (knot[:, None] + np.arange(4)).ravel())
        shape = (period.days, self.per_year * self.years + 3)
        return sparse.csr_array((*entries, 4 * np.arange(period.days + 1)), shape=shape)

    def synthesise(self, block: Floats) -> Floats:
        """(k, elements, m) to (k, knots, m)."""
        length, (count, _, places), kind = (
            self.per_year * self.years,
            block.shape,
            precision_of(block),
        )
        result = np.empty((count, length + 3, places), kind)
        if self.per_year <= _MOST_BY_MATRICES:
            members, within, across = self._stages
            parts = within.astype(kind) @ block.take(members, axis=1)
            yearly = result[:, 1:-2].reshape(count, self.years, self.per_year * places)
            parts = parts.reshape(count, across.shape[1], yearly.shape[2])
            np.matmul(across.astype(kind), parts, out=yearly)
        else:
            spectrum = np.zeros(
                (count, length // 2 + 1, places), np.result_type(kind, np.complex64)
            )
            waves = spectrum[:, 1 : self.waves + 1]
            spectrum.real[:, 0] = block[:, 0]
            np.multiply(block[:, 1::2], self._gains() / 2, out=waves.real)
            np.multiply(block[:, 2::2], self._gains() / -2, out=waves.imag)
            result[:, 1:-2] = fft.irfft(spectrum, length, axis=1, norm="forward", overwrite_x=True)
        result[:, 0], result[:, -2:] = result[:, -3], result[:, 1:3]
        return result

    def analyse(self, block: Floats) -> Floats:
        """The adjoint of `synthesise`. It uses up `block`."""
        knots, (count, _, places), kind = block[:, 1:-2], block.shape, precision_of(block)
        knots[:, -1:] += block[:, :1]
        knots[:, :2] += block[:, -2:]
        if self.per_year <= _MOST_BY_MATRICES:
            members, within, across = self._stages
            parts = across.T.astype(kind) @ knots.reshape(count, self.years, self.per_year * places)
            parts = parts.reshape(count, *within.shape[:2], places)
            classes = within.swapaxes(1, 2).astype(kind) @ parts
            return classes.reshape(count, members.size, places).take(self._order, axis=1)
        spectrum = fft.rfft(knots, axis=1)
        result = np.empty((count, self.elements, places), kind)
        result[:, 0] = spectrum.real[:, 0]
        np.multiply(spectrum.real[:, 1 : self.waves + 1], self._gains(), out=result[:, 1::2])
        np.multiply(spectrum.imag[:, 1 : self.waves + 1], -self._gains(), out=result[:, 2::2])
        return result

    @cached_property
    def _stages(self) -> tuple[Ints, Floats, Floats]:
        """The transform as one step of Cooley and Tukey's, in real numbers.

        From year to year a wave turns by one of years / 2 + 1 angles, up to its sign: its class.
        `members` has each class's elements, padded with -1. `within` takes them to what goes with
        that angle's cosine and sine at each knot of a year, and `across` takes those to the years.
        """
        element = np.arange(self.elements)
        wave, years = (element + 1) // 2, self.years
        kind = np.minimum(wave % years, -wave % years)
        members = np.full((years // 2 + 1, np.bincount(kind).max()), -1)
        for number, own in enumerate(members):
            own[: np.count_nonzero(kind == number)] = element[kind == number]
        phases = np.exp(
            2j * np.pi * np.outer(np.arange(self.per_year), wave) / self.per_year / years
        )
        phases[:, 1:] *= self._gains().repeat(2) * np.tile([1, -1j], self.waves)
        both = np.vstack([phases.real, np.where(wave % years == kind, -1, 1) * phases.imag])
        within = np.ascontiguousarray((both[:, members] * (members >= 0)).swapaxes(0, 1))
        turns = np.exp(2j * np.pi * np.outer(np.arange(years), np.arange(len(members))) / years)
        return members, within, turns.view(float)

    @cached_property
    def _order(self) -> Ints:
        """Where each element is among the members of all classes."""
        return np.argsort(self._stages[0], axis=None)[-self.elements :]

    def _gains(self) -> Floats:
        """Return what undoes the spline's smoothing of each wave."""
        return np.sinc(np.arange(1, self.waves + 1) / (self.per_year * self.years))[:, None] ** -4


def common_year_days(period: Period) -> Ints:
    """Return days since the start, with 29 February counted as the 28th again."""
    days = period.edges[:-1]
    month = days.astype("datetime64[M]")
    leap = (month.astype(np.int64) % 12 == 1) & ((days - month).astype(np.int64) == 28)
    leap[0] = False
    return np.arange(period.days) - np.cumsum(leap)


def fourier_years(period: Period) -> int:
    """Return the period of the series: whole years, so that the seasons are among its waves."""
    return int(common_year_days(period)[-1] // _YEAR + 1)


def fourier_amplitudes(settings: TimeSettings, years: int) -> Floats:
    """Return the amplitudes of [constant, cos 1, sin 1, ...], up to the last that is not zero."""
    if settings.kind == "constant":
        return np.ones(1)
    frequencies = fourier_frequencies(years)[1:]
    weights: Floats = np.where(frequencies < 1, 1.0, 0.0)
    if settings.filter is not None:
        weights = Filter.named(settings.filter).weights(frequencies)
    if settings.kind == "long_term":
        return np.array([(2 * max(float(weights @ weights), 1.0)) ** -0.5])
    weights = weights * np.maximum(frequencies, 1) ** settings.exponent
    weights[weights < _SMALLEST_AMPLITUDE] = 0
    seen = weights
    if settings.normalise is not None:
        seen = weights * Filter.named(settings.normalise).weights(frequencies)
    if not seen.any():
        raise InputError(
            f"its time filter {settings.filter} passes no wave that fits in {years} years. "
            "Raise the filter's frequency or lengthen the period."
        )
    return np.r_[0, np.trim_zeros(weights, "b").repeat(2)] / np.linalg.norm(seen)


def pulse_basis(settings: TimeSettings, period: Period) -> Sparse:
    """Return elements that are local in time, shape (days, elements)."""
    days = np.arange(period.days)
    if settings.kind == "initial":
        age = (period.year_edges[:-1] + period.year_edges[1:]) / 2 - period.year_edges[0]
        return sparse.csr_array((1 - age[:, None] * 12 / np.arange(1, 7)).clip(min=0))
    step = settings.step
    if settings.kind == "intervals":
        cuts = period.steps(step) if isinstance(step, str) else days[::step]
        interval = np.searchsorted(cuts, days, side="right") - 1
        interval = interval % 12 if settings.repeat else interval
        return sparse.csr_array((np.ones(period.days), (days, interval)))
    # Pulses centred outside the period reach into it, so that its ends are like its middle.
    spacing = int(step)
    reach = int(np.ceil(settings.width_days / spacing))
    pulses = days[:, None] // spacing + np.arange(1 - reach, reach + 1)
    heights = (1 - np.abs(days[:, None] - pulses * spacing) / settings.width_days).clip(min=0)
    heights /= np.linalg.norm(heights, axis=1, keepdims=True)
    day, entry = np.nonzero(heights)
    return sparse.csr_array((heights[day, entry], (day, pulses[day, entry] + reach - 1)))
