"""The inverse Cholesky factor of a matrix whose rows are dealt out over ranks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cholesky, lapack

from parinv.arrays import Floats
from parinv.gemm import Matrix, add_product, times
from parinv.parallel import Communicator

_BAND = 192


@dataclass(frozen=True, eq=False)
class SharedSymmetric:
    """A symmetric matrix in bands of rows, which go to the ranks in turn.

    `own` has this rank's by their first row. Each is filled from its diagonal block on.
    """

    size: int
    own: dict[int, Floats]
    communicator: Communicator

    @classmethod
    def zeros(cls, size: int, communicator: Communicator) -> Self:
        mine = range(communicator.rank * _BAND, size, communicator.size * _BAND)
        own = {first: np.zeros((min(_BAND, size - first), size - first)) for first in mine}
        return cls(size, own, communicator)

    @property
    def bands(self) -> list[slice]:
        return [slice(at, min(at + _BAND, self.size)) for at in range(0, self.size, _BAND)]

    def inverse_root(self, shift: float, width: int) -> Floats:
        """Return this rank's rows of L^-1, for L L' = the matrix + `shift`. Collective.

        They are padded with zeros to `width`. Elimination takes [matrix, 1] to [L', L^-1], and
        the two triangles share the rows' space.
        """
        result = np.zeros((sum(map(len, self.own.values())), width))
        rows: dict[int, Floats] = {
            first: result[at * _BAND :][:_BAND] for at, first in enumerate(self.own)
        }
        for first, values in self.own.items():
            rows[first][:, first : self.size] = values
        for number, band in enumerate(self.bands):
            pivot = _pivot(rows[band.start], band, shift) if band.start in rows else result[:0]
            pivot = self.communicator.broadcast(pivot, number % self.communicator.size)
            for first, later in rows.items():
                if first > band.start:
                    shares = Matrix.of(-pivot[:, first : first + len(later)].T)
                    for part in (slice(band.stop), slice(first, self.size)):
                        add_product(Matrix.of(later[:, part]), shares, Matrix.of(pivot[:, part]))
            if band.start in rows:
                rows[band.start][:, : band.stop] = pivot[:, : band.stop]
                rows[band.start][:, band.stop :] = 0
        return result


def _pivot(rows: Floats, band: slice, shift: float) -> Floats:
    """Return a band's rows of L^-1 up to the diagonal block's end, and of L' after it."""
    factor = cholesky(rows[:, band] + shift * np.eye(len(rows)), check_finite=False)
    rows[:, band] = np.eye(len(rows))
    return times(lapack.dtrtri(factor)[0].T, rows)
