"""Errors that are correlated in time, with a memory that fades exponentially."""

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.compiled import kernel
from parinv.observations.errors.base import ObservationErrors
from parinv.parallel import Communicator, Scan


class FadingErrors(ObservationErrors):
    """R = diag(sigma^2) + K, with K[i, j] = size^2 exp(-|t_i - t_j| / length) within a chain.

    K is that of a Markov process, so a Kalman filter whitens R exactly in one pass: W y is each
    value less its prediction from the chain's earlier ones, over the sigma of that difference.
    Blocks have shape (k, this rank's values), and every method is collective.

    Args:
        chain: Which of the `count` series each of this rank's values belongs to.
        days: Their times, which ascend within a rank and from rank to rank.
        sigma, size, length: For each value. The last two are the same along a chain.
    """

    def __init__(
        self,
        chain: Ints,
        count: int,
        days: Floats,
        sigma: Floats,
        size: Floats,
        length: Floats,
        communicator: Communicator,
    ) -> None:
        fading, kept, predicted = np.zeros(len(chain)), np.zeros(len(chain)), size**2
        chain, given = np.ascontiguousarray(chain, np.int32), (days, sigma**2, np.array(length))

        def filtered(latest: Floats) -> Floats:
            latest = latest.copy()
            _filter(chain, *given, latest, fading, kept, predicted)
            return latest

        communicator.relay(np.full((count, 3), np.nan), filtered)
        self._sigma, self._size, self._gain = sigma, size, predicted / sigma**2
        self._spread = np.sqrt(predicted + sigma**2)
        self._fading = _Recurrence(chain, count, fading, communicator)
        self._prediction = _Recurrence(chain, count, kept, communicator)
        self._log_determinant = float(communicator.sum(np.log(predicted + sigma**2).sum()))

    def whiten(self, block: Floats) -> Floats:
        return (block - self._prediction.apply(self._gain * block)) / self._spread

    def whiten_adjoint(self, block: Floats) -> Floats:
        block = block / self._spread
        return block - self._gain * self._prediction.adjoint(block)

    def covariance(self, block: Floats) -> Floats:
        around = block + self._fading.apply(block) + self._fading.adjoint(block)
        return self._sigma**2 * block + self._size**2 * around

    def log_determinant(self) -> float:
        return self._log_determinant


class _Recurrence:
    """out[i] = factors[i] * (out[j] + block[j]), where j is the value before i in its chain.

    Chains span the ranks. A first pass finds what each rank adds to them, a scan hands that on,
    and a second pass starts from it.
    """

    def __init__(
        self, chain: Ints, count: int, factors: Floats, communicator: Communicator
    ) -> None:
        self._chain, self._count, self._factors = chain, count, factors
        across = np.ones(count)
        np.multiply.at(across, chain, factors)
        self._scan = Scan(np.diag(across), communicator) if communicator.size > 1 else None

    def apply(self, block: Floats) -> Floats:
        return self._run(block, backward=False)

    def adjoint(self, block: Floats) -> Floats:
        return self._run(block, backward=True)

    def _run(self, block: Floats, backward: bool) -> Floats:
        block, states = (
            np.ascontiguousarray(block, dtype=float),
            np.zeros((len(block), self._count)),
        )
        result = np.empty_like(block)
        _recur(self._chain, self._factors, block, states, result, backward)
        if self._scan is not None:
            states = self._scan.adjoint(states) if backward else self._scan.apply(states)
            _recur(self._chain, self._factors, block, states, result, backward)
        return result


@kernel()
def _recur(
    chain: Ints, factors: Floats, block: Floats, states: Floats, result: Floats, backward: bool
) -> None:
    for vector in range(len(block)):
        state, given, out = states[vector], block[vector], result[vector]
        if backward:
            for at in range(len(chain) - 1, -1, -1):
                out[at] = state[chain[at]]
                state[chain[at]] = factors[at] * (out[at] + given[at])
        else:
            for at in range(len(chain)):
                out[at] = factors[at] * state[chain[at]]
                state[chain[at]] = out[at] + given[at]


@kernel()
def _filter(
    chain: Ints,
    days: Floats,
    noise: Floats,
    length: Floats,
    latest: Floats,
    fading: Floats,
    kept: Floats,
    predicted: Floats,
) -> None:
    """Find for each value: the correlation f with the one before, the share f (1 - gain) of the
    last prediction that its own keeps, and the variance of that prediction's error.

    `predicted` starts as K's diagonal. `latest` has the day, the noise and that variance of each
    chain's last value so far, or NaN.
    """
    for at in range(len(chain)):
        last = latest[chain[at]]
        if not np.isnan(last[0]):
            fading[at] = np.exp((last[0] - days[at]) / length[at])
            left = last[1] / (last[1] + last[2])
            kept[at] = fading[at] * left
            predicted[at] += fading[at] ** 2 * (left * last[2] - predicted[at])
        last[0], last[1], last[2] = days[at], noise[at], predicted[at]
