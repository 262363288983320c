"""Errors that last. A model's error at a site is mostly the same every year.

Its cell is too coarse, its hill is missing, or its boundary layer is wrong in summer. Taken as
independent, N such errors would shrink by sqrt(N), and the inversion would invent a flux to explain
them. Here

    R = D + K + B S B'

with D the independent part, K a part that fades within days or months, and B S B' the offsets: a
constant and two annual harmonics for each site, and a constant for each network or sensor.
"""

from typing import Self

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints, Sparse
from parinv.observations.errors.base import ErrorModel, Offsets, inverse_root
from parinv.observations.errors.memory import FadingErrors
from parinv.observations.errors.offsets import offsets_of, places, require_known_names, site_values
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations
from parinv.parallel import Communicator, Partition


class LastingErrors(ErrorModel):
    """With T the whitening of D + K and U = T B, R is whitened by W = (1 - U M U') T.

    The small matrix M makes the bracket the inverse root of 1 + U S U'. Sites span the ranks, so
    each product takes one sum over ranks of the length of S.
    """

    def __init__(
        self,
        fading: FadingErrors,
        chain: Ints,
        offsets: Offsets,
        rows: Partition,
        communicator: Communicator,
    ) -> None:
        self._fading, self._sum, self._covariance = fading, communicator.sum, offsets.covariance
        self._basis = offsets.basis[rows.slice]
        self._whitened = _whitened(offsets.basis, chain, fading, rows)
        gram = communicator.sum((self._whitened.T @ self._whitened).toarray())
        self._mix, self._log_determinant = communicator.on_root(
            lambda: inverse_root(offsets.covariance, gram)
        )

    @classmethod
    def of(
        cls,
        observations: Observations,
        settings: ObservationSettings,
        rows: Partition,
        communicator: Communicator,
    ) -> Self:
        chain, days = places(observations), observations.time.astype(np.int64) / 86400
        # A site's columns and its surface values may share a code, but not their memory.
        chain = np.unique(2 * chain + observations.is_column, return_inverse=True)[1]
        size, length = (site_values(observations, settings, key) for key in ("correlated", "days"))
        fading = FadingErrors(chain, days, observations.sigma, size, length, rows, communicator)
        return cls(fading, chain, offsets_of(observations, settings), rows, communicator)

    @classmethod
    def offsets(cls, observations: Observations, settings: ObservationSettings) -> Offsets:
        require_known_names(found := offsets_of(observations, settings), settings)
        return found

    @classmethod
    def scatter(cls, observations: Observations, settings: ObservationSettings) -> Floats:
        correlated = site_values(observations, settings, "correlated") / settings.sigma_scale
        return np.hypot(observations.single_sigma, correlated)

    @classmethod
    def parameters(
        cls, observations: Observations, settings: ObservationSettings
    ) -> dict[str, list[str]]:
        found, keys = super().parameters(observations, settings), settings.lasting
        classes = np.unique(observations.site_class[~observations.is_column])
        for key in ("constant", "cycle", "correlated", "days"):
            sized = {**getattr(keys, key)}
            own = [f"lasting.{key}.{name}" for name in classes if sized.get(name)]
            own += [
                f"site.{code}.{key}"
                for code, site in settings.site.items()
                if getattr(site, key) and code in observations.site
            ]
            found |= {f"lasting.{key}": own, **{each: [each] for each in own}} if own else {}
        kinds = set(offsets_of(observations, settings).labels.kind) - {"site"}
        shared = [f"lasting.{kind}" for kind in sorted(kinds) if getattr(keys, kind)]
        return found | {key: [key] for key in shared}

    def whiten(self, block: Floats) -> Floats:
        return self._shrunk(self._fading.whiten(block))

    def whiten_adjoint(self, block: Floats) -> Floats:
        return self._fading.whiten_adjoint(self._shrunk(block))

    def covariance(self, block: Floats) -> Floats:
        shared = self._sum(block @ self._basis) @ self._covariance @ self._basis.T
        return self._fading.covariance(block) + shared

    def parts(self) -> tuple[FadingErrors, Sparse, Floats]:
        """Return D + K, this rank's rows of B, and S."""
        return self._fading, self._basis, self._covariance

    def log_determinant(self) -> float:
        return self._fading.log_determinant + self._log_determinant

    def _shrunk(self, block: Floats) -> Floats:
        return block - self._sum(block @ self._whitened) @ self._mix @ self._whitened.T


def _whitened(basis: Sparse, chain: Ints, fading: FadingErrors, rows: Partition) -> Sparse:
    """Return this rank's rows of T B.

    T mixes values only within a chain. So columns of B that share no chain are whitened together,
    as one vector, and a few vectors serve all the sites.
    """
    entries, chains = sparse.coo_array(basis), int(chain.max(initial=0)) + 1
    reached = sparse.csr_array(
        (np.ones(entries.nnz), (entries.col, chain[entries.row])), (basis.shape[1], chains)
    )
    vector, free = np.zeros(basis.shape[1], dtype=np.int64), np.zeros(chains, dtype=np.int64)
    for column, own in enumerate(np.split(reached.indices, reached.indptr[1:-1])[: len(vector)]):
        vector[column] = free[own].max(initial=0)
        free[own] = vector[column] + 1
    owner, pairs = np.full((free.max(), chains), -1), reached.tocoo()
    owner[vector[pairs.row], pairs.col] = pairs.row
    packed = basis[rows.slice] @ np.equal.outer(vector, np.arange(len(owner))).astype(float)
    whitened, columns = fading.whiten(packed.T), owner[:, chain[rows.slice]]
    used = np.nonzero(columns >= 0)
    return sparse.csr_array(
        (whitened[used], (used[1], columns[used])), (len(rows.mine), len(vector))
    )
