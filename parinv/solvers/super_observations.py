"""Choosing super-observations: weighted means of the values in a patch and a stage of time."""

import heapq

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.geometry.raster import unit_vectors
from parinv.parallel import Communicator
from parinv.transport.binning import Binnable, Bins

_STAGE_DAYS = 15
_BOX_DEGREES = 5
_HEIGHTS = (-0.5, 1500.0, 4500.0)
"""Columns, and values below, between and above these metres, are apart while there is room."""
_USUAL_IN_A_STAGE, _MOST_IN_A_STAGE = 48, 288
_REACH = 0.25
"""In Earth radii, how far from a flux its signal is still sharp."""
_EVERYWHERE = 0.2
"""The share of the mean signal that is felt however far the flux is."""


def choose_bins(
    transport: Binnable, weights: Floats, variances: Floats, most: int, communicator: Communicator
) -> Bins:
    """Return up to `most` bins, each scaled to an error of about 1. Collective.

    Args:
        weights: The inverse variance of each of this rank's values, or zero if it is not fitted.
        variances: The prior's, at each of the transport's places. Patches are small where the
            flux is uncertain and the values are many.
    """
    lat, lon, height, day = transport.positions()
    shape = len(_HEIGHTS) + 1, 180 // _BOX_DEGREES + 1, 360 // _BOX_DEGREES + 1
    corner = (
        np.searchsorted(_HEIGHTS, height),
        (lat + 90) // _BOX_DEGREES,
        lon % 360 // _BOX_DEGREES,
    )
    box = np.ravel_multi_index([each.astype(np.int64) for each in corner], shape)
    boxes = np.flatnonzero(communicator.sum(np.bincount(box, weights, np.prod(shape))))
    box = np.searchsorted(boxes, box).clip(max=len(boxes) - 1)

    # Where there is no room for enough patches in each half month, the stages are longer.
    count = max(1, min(transport.days // _STAGE_DAYS, most // min(len(boxes), _USUAL_IN_A_STAGE)))
    edges = np.arange(count + 1) * transport.days // count
    item = (np.searchsorted(edges, day) - 1).clip(0, count - 1) * len(boxes) + box
    totals = communicator.sum(np.bincount(item, weights, count * len(boxes)))

    kind, row, column = np.unravel_index(boxes, shape)
    places = unit_vectors((row + 0.5) * _BOX_DEGREES - 90, (column + 0.5) * _BOX_DEGREES)

    def patches() -> Ints:
        signal = (
            np.array([np.exp((transport.centres @ at - 1) / _REACH**2) for at in places])
            @ variances
        )
        signal += _EVERYWHERE * signal.mean() + 1e-300
        return _patches(np.column_stack([places, kind]), totals.reshape(count, -1) * signal, most)

    patch = communicator.on_root(patches)
    sizes = np.sqrt(np.bincount(patch, totals))
    return Bins(patch[item], weights / sizes[patch[item]], len(sizes), edges)


def _patches(points: Floats, weights: Floats, most: int) -> Ints:
    """Number the patches of all stages, by halving whichever has the greatest weighted spread.

    `weights` has shape (stages, points). The result is flat, and 0 where there is no weight.
    """
    heap: list[tuple[float, int, int, Ints, Ints]] = []

    def add(stage: int, members: Ints) -> None:
        own = weights[stage, members]
        apart = points[members] - own @ points[members] / own.sum()
        spreads = own @ apart**2
        beyond = apart[:, spreads.argmax()] > 0
        score = spreads.sum() if 0 < beyond.sum() < len(beyond) else 0.0
        heapq.heappush(heap, (-score, stage, members[0], members[beyond], members[~beyond]))

    counts, patches = np.count_nonzero(weights, axis=1), list[tuple[int, Ints]]()
    if counts.sum() <= most and counts.max() <= _MOST_IN_A_STAGE:
        return (np.cumsum(weights.ravel() > 0) - 1).clip(min=0)
    for stage in np.flatnonzero(counts):
        add(stage, np.flatnonzero(weights[stage]))
    counts = np.minimum(counts, 1)
    while heap:
        score, stage, _, one, other = heapq.heappop(heap)
        if score < 0 and counts.sum() < most and counts[stage] < _MOST_IN_A_STAGE:
            counts[stage] += 1
            add(stage, one)
            add(stage, other)
        else:
            patches.append((stage, np.r_[one, other]))
    found = np.zeros(weights.shape, dtype=np.int64)
    for number, (stage, members) in enumerate(sorted(patches, key=lambda patch: patch[0])):
        found[stage, members] = number
    return found.ravel()
