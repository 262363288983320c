"""Where and when the model is read, to compare it with observations."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints, Mask, Sparse
from parinv.geometry.raster import unit_vectors
from parinv.observations.columns import is_constant
from parinv.observations.slabs import layer_shares
from parinv.parallel import Communicator
from parinv.transport.model.atmosphere import LAYERS, SCALE_HEIGHT, SIGMA, SIGMA_EDGES, Atmosphere


@dataclass(frozen=True, eq=False)
class Samples:
    """Places, and times in days since the period's start. Both times are equal for an instant."""

    lat: Floats
    lon: Floats
    alt: Floats
    """m above sea level."""
    height: Floats
    """m above the real ground."""
    start: Floats
    end: Floats
    layers: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """A column's weight of each layer, and zeros for a point. With no columns it has no width."""
    ranks: Communicator = field(default_factory=Communicator)
    """Those that share the samples, each with its own run. By default these are all of them."""

    def __post_init__(self) -> None:
        if not self.layers.any():
            object.__setattr__(self, "layers", np.empty((len(self), 0)))

    @property
    def is_column(self) -> Mask:
        return self.layers.any(axis=1)

    @property
    def gain(self) -> Floats:
        """What each sample gains from 1 ppm more everywhere."""
        return np.where(self.is_column, self.layers.sum(axis=1, dtype=float), 1.0)

    def __len__(self) -> int:
        return len(self.lat)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: values for name, values in vars(self).items() if name != "ranks"}

    def subset(self, chosen: Ints | slice) -> "Samples":
        """Return these of this rank's samples, as a set of their own."""
        picked: dict[str, Any] = {name: values[chosen] for name, values in self.arrays.items()}
        return Samples(**picked)


@dataclass(frozen=True, eq=False)
class Sampler:
    """value[sample] = sum over instants of shares[instant, sample] * (weights . state[points])."""

    points: Ints
    weights: Floats
    shares: Sparse

    @classmethod
    def of(cls, samples: Samples, atmosphere: Atmosphere, steps: int, days: int) -> "Sampler":
        """Interpolate linearly between cells, layers and the `steps` instants of each day."""
        shares = time_shares(samples.start * steps, samples.end * steps, days * steps)
        return cls(*_stencil(samples, atmosphere), shares)

    def at(self, instant: int) -> tuple[Ints, Floats, Ints, Floats]:
        """Return the arguments that the sampling kernels need at one instant."""
        entries = slice(self.shares.indptr[instant], self.shares.indptr[instant + 1])
        return self.shares.indices[entries], self.shares.data[entries], self.points, self.weights


def layer_weights(bottoms: Floats, weights: Floats) -> Floats:
    """Share the weights of slabs among the model's layers, by the air that they have in common.

    Both have shape (samples, slabs), top first; `bottoms` is pressure over surface pressure.
    """
    if not weights.any():
        return np.empty((len(weights), 0))
    if is_constant(bottoms) and np.array_equal(bottoms[0], SIGMA_EDGES[-2::-1]):
        return weights[:, ::-1]
    return layer_shares(bottoms, weights, SIGMA_EDGES)


def point_levels(samples: Samples, cells: Ints, atmosphere: Atmosphere) -> Floats:
    """Return the layer, with its fraction, in which each of a sample's `cells` is read.

    A site above the model's smooth ground is read aloft, one below it at its intake height.
    """
    above = np.maximum(samples.alt[:, None] - atmosphere.ground[cells], samples.height[:, None])
    return np.interp(above, -SCALE_HEIGHT * np.log(SIGMA), np.arange(LAYERS))


def _stencil(samples: Samples, atmosphere: Atmosphere) -> tuple[Ints, Floats]:
    cells, sideways = atmosphere.mesh.locate(unit_vectors(samples.lat, samples.lon))
    layer = point_levels(samples, cells, atmosphere)
    lower = np.minimum(layer.astype(int), LAYERS - 2)
    if samples.is_column.any():
        profiles = (1 - np.abs(layer[:, :, None] - np.arange(LAYERS))).clip(0)
        profiles[samples.is_column] = samples.layers[samples.is_column, None]
        points = cells[:, :, None] * LAYERS + np.arange(LAYERS)
        weights = sideways[:, :, None] * profiles
        return points.reshape(len(samples), -1), weights.reshape(len(samples), -1)
    points = cells * LAYERS + lower
    upper = sideways * (layer - lower)
    return np.hstack([points, points + 1]), np.hstack([sideways - upper, upper])


def time_shares(start: Floats, end: Floats, steps: int) -> Sparse:
    """Return each sample's mean of the hat function of each instant, shape (steps + 1, samples)."""
    first = np.floor(start).astype(int)
    counts = np.ceil(end).astype(int) - first + 1
    sample = np.arange(len(start)).repeat(counts)
    instant = first[sample] + np.arange(counts.sum()) - (np.cumsum(counts) - counts)[sample]

    def integral(offset: Floats) -> Floats:
        offset = offset.clip(-1, 1)
        return offset - offset * np.abs(offset) / 2

    before, after = start[sample] - instant, end[sample] - instant
    length = after - before
    mean = (integral(after) - integral(before)) / np.where(length > 0, length, 1)
    shares = np.where(length > 0, mean, 1 - np.abs(before))
    return sparse.csr_array((shares, (instant, sample)), shape=(steps + 1, len(start)))
