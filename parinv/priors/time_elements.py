"""Elements in time (Rödenbeck 2005, 3.3.2 and 3.3.6): daily values = basis @ knots."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.errors import InputError
from parinv.geometry.period import Period
from parinv.priors.filters import Filter, fourier_frequencies
from parinv.priors.settings import TimeSettings

_SMALLEST_AMPLITUDE = 0.02
_KNOTS_PER_WAVE = 4
_FEWEST_KNOTS_PER_YEAR = 24
_YEAR = 365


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
        length = self.per_year * self.years
        spectrum = np.zeros((len(block), length // 2 + 1, block.shape[2]), dtype=complex)
        spectrum.real[:, 0] = block[:, 0]
        np.multiply(block[:, 1::2], self._gains() / 2, out=spectrum.real[:, 1 : self.waves + 1])
        np.multiply(block[:, 2::2], self._gains() / -2, out=spectrum.imag[:, 1 : self.waves + 1])
        knots = fft.irfft(spectrum, length, axis=1, norm="forward", overwrite_x=True)
        return np.concatenate([knots[:, -1:], knots, knots[:, :2]], axis=1)

    def analyse(self, block: Floats) -> Floats:
        """The adjoint of `synthesise`. It uses up `block`."""
        knots = block[:, 1:-2]
        knots[:, -1:] += block[:, :1]
        knots[:, :2] += block[:, -2:]
        spectrum = fft.rfft(knots, axis=1)
        result = np.empty((len(block), self.elements, block.shape[2]))
        result[:, 0] = spectrum.real[:, 0]
        np.multiply(spectrum.real[:, 1 : self.waves + 1], self._gains(), out=result[:, 1::2])
        np.multiply(spectrum.imag[:, 1 : self.waves + 1], -self._gains(), out=result[:, 2::2])
        return result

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
