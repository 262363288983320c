"""Errors of the air that enters a regional domain.

A value's background is a mean over the domain's edges, so it shares their errors with every value
whose air came the same way. With R0 the job's other errors,

    R = R0 + B S B'

where B holds each value's shares of the edges, and S is the prior covariance of their offsets.
That gives the flux the posterior that it would have with the offsets as more unknowns.
"""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from parinv.arrays import Floats
from parinv.errors import InputError
from parinv.geometry.rim import EDGES
from parinv.observations.errors.base import BOUNDARY, ErrorModel, Offsets
from parinv.observations.errors.low_rank import ErrorsWithOffsets
from parinv.observations.errors.offsets import MOST_OFFSETS, TERMS
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations
from parinv.parallel import Communicator, Partition

_COLUMNS_AT_ONCE = 64


class BoundaryErrors(ErrorsWithOffsets):
    """U = T B is never formed, since T may fill it in, so any model of errors can be R0."""

    others: ClassVar[type[ErrorModel]]
    """The kind of R0."""

    @classmethod
    def beside(cls, others: type[ErrorModel]) -> type[ErrorModel]:
        """Return the model that adds the boundary's errors to another's."""
        return type(cls.__name__, (cls,), {"others": others})

    @classmethod
    def of(
        cls,
        observations: Observations,
        settings: ObservationSettings,
        rows: Partition,
        communicator: Communicator,
    ) -> Self:
        others = cls.others.of(observations, settings, rows, communicator)
        offsets = _edge_offsets(observations, settings)
        return cls(others, offsets.basis[rows.slice], offsets.covariance, communicator)

    @classmethod
    def offsets(cls, observations: Observations, settings: ObservationSettings) -> Offsets:
        own = _edge_offsets(observations, settings)
        if (others := cls.others.offsets(observations, settings)) is None:
            return own
        return replace(
            own,
            labels=pd.concat([own.labels, others.labels], ignore_index=True),
            basis=sparse.hstack([own.basis, others.basis], format="csr"),
            covariance=linalg.block_diag(own.covariance, others.covariance),
        )

    @classmethod
    def scatter(cls, observations: Observations, settings: ObservationSettings) -> Floats:
        return cls.others.scatter(observations, settings)

    @classmethod
    def parameters(
        cls, observations: Observations, settings: ObservationSettings
    ) -> dict[str, list[str]]:
        own = {"boundary.sigma": ["boundary.sigma"]}
        return cls.others.parameters(observations, settings) | own

    def _gram(self) -> Floats:
        gram = np.zeros_like(self._covariance)
        for first in range(0, len(gram), _COLUMNS_AT_ONCE):
            some = slice(first, first + _COLUMNS_AT_ONCE)
            gram[some] = self._coefficients(self._others.whiten(self._basis[:, some].T.toarray()))
        return gram

    def _coefficients(self, block: Floats) -> Floats:
        return self._others.whiten_adjoint(block) @ self._basis

    def _spread(self, coefficients: Floats) -> Floats:
        return self._others.whiten(coefficients @ self._basis.T)


def _edge_offsets(observations: Observations, settings: ObservationSettings) -> Offsets:
    """Return one for each edge, in each step that has values."""
    keys, count = settings.boundary, len(EDGES)
    assert keys is not None
    # NumPy's weeks start on Thursday.
    unit, to_thursday = f"datetime64[{keys.step[0].upper()}]", 3 * (keys.step == "week")
    days = observations.time.astype("datetime64[D]")
    steps, step = np.unique((days + to_thursday).astype(unit), return_inverse=True)
    starts = steps.astype("datetime64[D]") - to_thursday
    if count * len(steps) > MOST_OFFSETS:
        raise InputError(
            f"The boundary has {count * len(steps):,} offsets, and the limit is {MOST_OFFSETS:,}. "
            f"Set observations.boundary.step to a longer time than '{keys.step}'."
        )
    entries = observations.edge_shares.ravel(), (count * step[:, None] + np.arange(count)).ravel()
    basis = sparse.csr_array(
        (*entries, count * np.arange(len(step) + 1)), shape=(len(step), count * len(steps))
    )
    apart = np.abs(starts - starts[:, None]).astype(float)
    in_time = np.exp(-apart / keys.days) if keys.days else np.eye(len(steps))
    across = np.where(np.eye(count), 1, keys.edge_correlation)
    labels = {"name": EDGES * len(steps), "part": starts.astype(str).repeat(count)}
    return Offsets(
        pd.DataFrame({"kind": BOUNDARY, **labels, "term": TERMS[0]}),
        basis,
        (keys.sigma * settings.sigma_scale) ** 2 * np.kron(in_time, across),
    )
