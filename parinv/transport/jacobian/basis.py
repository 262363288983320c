"""The smooth 3-D functions that carry the far field."""

from dataclasses import dataclass

import numpy as np
from scipy.special import lpmv

from parinv.arrays import Floats
from parinv.geometry.mesh import lat_lon
from parinv.transport.model.atmosphere import LAYERS, THICKNESS, Atmosphere

_ZONAL_PENALTY = 1.0


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """The columns of kron(horizontal, vertical), from (cells, harmonics) and (layers, layers)."""

    horizontal: Floats
    vertical: Floats

    @property
    def size(self) -> int:
        return self.horizontal.shape[1] * LAYERS

    def functions(self, numbers: range) -> Floats:
        """Return these columns, shape (cells * layers, len(numbers))."""
        harmonic, profile = np.divmod(numbers, LAYERS)
        products = self.horizontal[:, None, harmonic] * self.vertical[:, profile]
        return products.reshape(-1, len(numbers))

    def products(self, state: Floats) -> Floats:
        """Return state.T @ basis, for a float32 state of shape (cells * layers, lanes)."""
        by_layer = self.horizontal.T.astype(np.float32) @ state.reshape(len(self.horizontal), -1)
        found = self.vertical.T @ by_layer.reshape(-1, LAYERS, state.shape[1])
        return found.reshape(self.size, -1).T.astype(np.float32)


def smooth_basis(atmosphere: Atmosphere, size: int) -> SmoothBasis:
    """Return at most `size` spherical harmonics times layers.

    They are orthonormal in the mean over air mass, and the first is 1 everywhere. Winds smear a
    tracer along latitudes first, so zonal waves are admitted later than their degree suggests.
    """
    count = min(size // LAYERS, atmosphere.mesh.size // 2)
    waves = sorted(
        (degree + _ZONAL_PENALTY * abs(order), degree, order)
        for degree in range(count)
        for order in range(-degree, degree + 1)
    )[:count]
    lat, lon = np.radians(lat_lon(atmosphere.mesh.centres))
    harmonics = [
        lpmv(abs(order), degree, np.sin(lat)) * (np.sin if order < 0 else np.cos)(order * lon)
        for _, degree, order in waves
    ]
    horizontal = _orthonormal(np.column_stack(harmonics), atmosphere.mass[:, 0])
    vertical = _orthonormal(np.tri(LAYERS), THICKNESS)
    return SmoothBasis(horizontal, vertical)


def _orthonormal(columns: Floats, weights: Floats) -> Floats:
    root = np.sqrt(weights / weights.sum())[:, None]
    orthogonal, triangle = np.linalg.qr(root * columns)
    return orthogonal * np.where(np.diag(triangle) < 0, -1, 1) / root
