"""The stationary series x[t] = a x[t - 1] + b x[t - 12] + noise (Dahlén 2019, Eqs. 10 and 11)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from parinv.arrays import Floats
from parinv.compiled import kernel

ORDER = 12
_LAGS_AT_ONCE, _LONGEST_RANGE = 10_000, 10_000_000


@dataclass(frozen=True, eq=False)
class Autoregression:
    """It takes independent values to a series of variance 1. Blocks have shape (k, times, m).

    The precision of the series is B' B for a band B, and `synthesise` solves with B.
    """

    a: float
    b: float

    @cached_property
    def covariances(self) -> Floats:
        """At lags 0 to 12, for noise of variance 1, by the Yule-Walker equations."""
        lags, system = np.arange(ORDER + 1), np.eye(ORDER + 1)
        system[lags, abs(lags - 1)] -= self.a
        system[lags, ORDER - lags] -= self.b
        return np.linalg.solve(system, np.eye(ORDER + 1)[0])

    @property
    def range(self) -> float:
        """The steps after which the correlation stays below 0.1."""
        if not self.b:
            return float(np.log(0.1) / np.log(abs(self.a))) if self.a else 0.0
        from scipy import signal  # It is slow to load, and few jobs get here.

        recursion = np.r_[1, -self.a, np.zeros(ORDER - 2), -self.b]
        known = self.covariances / self.covariances[0]
        state, found = signal.lfiltic([1], recursion, known[:0:-1]), 0
        for first in range(0, _LONGEST_RANGE, _LAGS_AT_ONCE):
            lags = known[: len(known) * (not first)]
            later, state = signal.lfilter(
                [1], recursion, np.zeros(_LAGS_AT_ONCE - len(lags)), zi=state
            )
            above = np.flatnonzero(np.abs(np.r_[lags, later]) >= 0.1)
            if not len(above):
                return float(found)
            found = first + above[-1] + 1
        return np.inf

    def synthesise(self, block: Floats) -> Floats:
        series = np.empty(block.shape)
        _forward(*self._band, np.ascontiguousarray(block), series)
        return series

    def analyse(self, block: Floats) -> Floats:
        """The adjoint of `synthesise`. It uses up `block`."""
        block = np.ascontiguousarray(block, dtype=float)
        _backward(*self._band, block)
        return block

    @cached_property
    def _band(self) -> tuple[Floats, Floats]:
        """Row t has the shares of the values 1, 2, ... steps before; the last serves from then on.

        The first twelve make the start stationary. Beside them are the sigmas of the noise.
        """
        root = linalg.cholesky(linalg.toeplitz(self.covariances[:ORDER]), lower=True)
        inverse = np.diag(root)[:, None] * linalg.solve_triangular(root, np.eye(ORDER), lower=True)
        shares = np.zeros((ORDER + 1, ORDER))
        for time in range(1, ORDER):
            shares[time, :time] = -inverse[time, time - 1 :: -1]
        shares[ORDER, [0, -1]] = self.a, self.b
        return shares, np.r_[np.diag(root), 1] / np.sqrt(self.covariances[0])


@kernel()
def _forward(shares: Floats, sigmas: Floats, noise: Floats, series: Floats) -> None:
    for vector in range(len(noise)):
        for time in range(noise.shape[1]):
            row, now, new = min(time, ORDER), series[vector, time], noise[vector, time]
            for place in range(len(now)):
                now[place] = sigmas[row] * new[place]
            for lag in range(row):
                share, before = shares[row, lag], series[vector, time - 1 - lag]
                for place in range(len(now) if share else 0):
                    now[place] += share * before[place]


@kernel()
def _backward(shares: Floats, sigmas: Floats, series: Floats) -> None:
    for vector in range(len(series)):
        for time in range(series.shape[1] - 1, -1, -1):
            row, now = min(time, ORDER), series[vector, time]
            for lag in range(row):
                share, before = shares[row, lag], series[vector, time - 1 - lag]
                for place in range(len(now) if share else 0):
                    before[place] += share * now[place]
            for place in range(len(now)):
                now[place] *= sigmas[row]
