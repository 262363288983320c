"""Moving a column's weights from its own slabs of air to a model's layers."""

from dataclasses import replace

import numpy as np

from parinv.arrays import Floats
from parinv.observations.columns import no_entries
from parinv.observations.record import Samples

_ROWS_AT_ONCE = 2048


def layer_shares(bottoms: Floats, weights: Floats, edges: Floats) -> Floats:
    """Share the weights of slabs among layers, by the air that they have in common.

    Both have shape (columns, slabs), top first; `bottoms` is pressure over surface pressure. So
    are the layers' `edges`, which like the result run from the ground up.
    """
    shares = np.empty((len(weights), len(edges) - 1))
    for first in range(0, len(weights), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        tops = np.pad(bottoms[some, :-1], ((0, 0), (1, 0)))
        depth = np.where(bottoms[some] > tops, bottoms[some] - tops, 1)
        above = [(weights[some] * ((edge - tops) / depth).clip(0, 1)).sum(axis=1) for edge in edges]
        shares[some] = -np.diff(np.column_stack(above))
    return shares


def on_layers(soundings: Samples, edges: Floats) -> Samples:
    """Return them with these layers as their slabs, in float32, and without `slab_bottoms`.

    A model with those layers reads the same as before, to 1e-7 of the value.
    """
    shares = layer_shares(soundings.slab_bottoms, soundings.slab_weights, edges)
    weights = np.ascontiguousarray(shares[:, ::-1], dtype=np.float32)
    return replace(soundings, slab_bottoms=no_entries(), slab_weights=weights)
