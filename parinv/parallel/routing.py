"""Sending the rows of a table, or of vectors, to the ranks that need them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.parallel.communicator import Communicator
from parinv.parallel.layout import Partition

T = TypeVar("T")
_QUANTILES = 256


def deliver(parcels: Mapping[int, T], communicator: Communicator) -> dict[int, T]:
    """Send each parcel to its rank, and return those that arrive, in rank order. Collective."""
    arrived = communicator.deal([parcels.get(rank) for rank in range(communicator.size)])
    return {rank: parcel for rank, parcel in enumerate(arrived) if parcel is not None}


def partition_of(count: int, communicator: Communicator) -> Partition:
    """Return the split in which this rank has `count` indices. Collective."""
    return Partition(np.cumsum([0, *communicator.gather(count)]), communicator.rank)


def repartition(
    values: Any,
    have: Partition,
    want: Partition,
    communicator: Communicator,
    join: Callable[[list[Any]], Any] = np.concatenate,
) -> Any:
    """Return this rank's rows under another split. `values` is anything that slices. Collective."""
    if np.array_equal(have.edges, want.edges):
        return values
    cuts = (want.edges - have.mine.start).clip(0, len(have.mine)).tolist()
    ranks = {*np.flatnonzero(np.diff(cuts)).tolist(), communicator.rank}
    parcels = {rank: values[cuts[rank] : cuts[rank + 1]] for rank in ranks}
    return join(list(deliver(parcels, communicator).values()))


def even_ranks(keys: Ints, communicator: Communicator) -> Ints:
    """Return a rank for each key, such that ranks get about equal runs of all the keys in order.

    Equal keys get the same rank. Collective.
    """
    count = min(len(keys), _QUANTILES)
    picks = np.sort(keys)[(2 * np.arange(count) + 1) * len(keys) // max(1, 2 * count)]
    found = communicator.gather((picks, np.full(count, len(keys) / max(1, count))))
    picks, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(picks)
    shares = np.arange(1, communicator.size) / communicator.size * weights.sum()
    limits = picks[order[np.searchsorted(np.cumsum(weights[order]), shares[: len(picks) and None])]]
    return np.searchsorted(limits, keys)


def median(values: Floats, communicator: Communicator) -> float:
    """Return that of all ranks' finite values, exactly as NumPy would. Collective."""
    if communicator.size == 1:
        return float(np.median(values))

    def ordinal(bits: Ints) -> Ints:
        """Turn the bits of floats into integers of the same order, or back."""
        return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)

    own = ordinal(np.sort(values).view(np.int64))
    count = int(communicator.sum(len(own)))
    wanted, found = np.array([(count - 1) // 2, count // 2]), np.full(2, np.iinfo(np.int64).min)
    for bit in reversed(range(64)):
        trial = (found.view(np.uint64) + np.uint64(1 << bit)).view(np.int64)
        found = np.where(communicator.sum(np.searchsorted(own, trial)) <= wanted, trial, found)
    return float(ordinal(found).view(np.float64).mean())


def normal_run(generator: np.random.Generator, run: range) -> Floats:
    """Return these of a generator's standard normal values, without holding the earlier ones."""
    for first in range(0, run.start, 1 << 14):
        generator.standard_normal(min(1 << 14, run.start - first))
    return generator.standard_normal(len(run))


def sign_run(seed: Sequence[int], run: range) -> Floats:
    """Return these of a seed's random signs, without drawing the earlier ones.

    Each is the top bit of one byte of the generator's stream.
    """
    (skipped, first), stream = divmod(run.start, 8), np.random.PCG64(seed)
    stream.advance(skipped)
    drawn = np.asarray(stream.random_raw((first + len(run) + 7) // 8), dtype="<u8").view(np.uint8)
    return 2.0 * (drawn[first : first + len(run)] >> 7) - 1
