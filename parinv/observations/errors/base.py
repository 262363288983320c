"""The covariance R of the observations' errors: of measurement, and of modelling each value.

Solvers never see R. They work on whitened values, W y with W' W = R^-1, whose errors are
independent and of variance 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from parinv.arrays import Floats, Mask, Sparse
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations
from parinv.parallel import Communicator, Partition

BOUNDARY = "boundary"
"""The kind of the offsets of a regional domain's edges."""


class ObservationErrors(ABC):
    """Gaussian errors with mean zero and covariance R, in the observations' unit.

    A block of k vectors has shape (k, this rank's observations), and must be left unchanged.
    Every rank calls each method at the same time, so errors that span ranks may communicate.
    """

    @abstractmethod
    def whiten(self, block: Floats) -> Floats:
        """Return W times each vector, for any square W with W' W = R^-1."""

    @abstractmethod
    def whiten_adjoint(self, block: Floats) -> Floats:
        """Return W' times each vector."""

    @abstractmethod
    def covariance(self, block: Floats) -> Floats:
        """Return R times each vector."""

    @abstractmethod
    def log_determinant(self) -> float:
        """Return log det R, of all ranks' observations together."""

    def draw(self, normal: Floats) -> Floats:
        """Return draws of the errors, from a block of independent standard normal values."""
        # R W' is the inverse of W.
        return self.covariance(self.whiten_adjoint(normal))


@dataclass(frozen=True, eq=False)
class Offsets:
    """Errors that many values share: basis @ c, with coefficients c ~ N(0, covariance), in ppm."""

    labels: pd.DataFrame
    """The `kind`, `name`, `part` and `term` of each coefficient."""
    basis: Sparse
    """Shape (the table's values, coefficients)."""
    covariance: Floats

    def estimate(self, forcing: Floats) -> Floats:
        """Return what the table's values add to the mean of c, from R^-1 (observed - posterior)."""
        return self.covariance @ (self.basis.T @ forcing)

    @property
    def of_boundary(self) -> Mask:
        """Which coefficients correct the boundary. Unlike the others, they are of the model."""
        return np.asarray(self.labels.kind == BOUNDARY)


class ErrorModel(ObservationErrors):
    """Errors that a job can choose, as `observations.errors`."""

    is_independent: ClassVar[bool] = False
    takes_split_table: ClassVar[bool] = False
    """Whether `of`, `offsets` and `scatter` can do with each rank's share of the table."""

    @classmethod
    @abstractmethod
    def of(
        cls,
        observations: Observations,
        settings: ObservationSettings,
        rows: Partition,
        communicator: Communicator,
    ) -> Self:
        """Return the errors of a table of values. Collective.

        Args:
            observations: All ranks' values, or with `takes_split_table` those of this rank's
                `rows`. Their `sigma` has the job's scales in it.
            settings: The job's [observations] keys.
            rows: Which of the values each rank's vectors hold. A rank may have none.
        """

    @classmethod
    def parameters(
        cls, observations: Observations, settings: ObservationSettings
    ) -> dict[str, list[str]]:
        """Return what a fit to these values may change: by name, the positive keys of
        [observations] that one factor scales."""
        classes = filter(None, np.unique(observations.site_class))
        return {key: [key] for key in ("sigma_scale", *(f"class_scale.{name}" for name in classes))}

    @classmethod
    def offsets(cls, observations: Observations, settings: ObservationSettings) -> Offsets | None:
        """Return the part of the errors that a run can estimate and report, if there is one."""
        return None

    @classmethod
    def scatter(cls, observations: Observations, settings: ObservationSettings) -> Floats:
        """Return each value's sigma about the model and its offsets, which judges outliers."""
        return observations.single_sigma


@dataclass(frozen=True, eq=False)
class IndependentErrors(ErrorModel):
    """R = diag(sigma^2), with the `sigma` of this rank's values (Rödenbeck 2005, 2.3)."""

    sigma: Floats
    communicator: Communicator

    is_independent = takes_split_table = True

    @classmethod
    def of(
        cls,
        observations: Observations,
        settings: ObservationSettings,
        rows: Partition,
        communicator: Communicator,
    ) -> Self:
        return cls(observations.to_rows(observations.sigma, rows), communicator)

    def whiten(self, block: Floats) -> Floats:
        return block / self.sigma

    whiten_adjoint = whiten

    def covariance(self, block: Floats) -> Floats:
        return block * self.sigma**2

    def log_determinant(self) -> float:
        return 2 * float(self.communicator.sum(np.log(self.sigma).sum()))


@dataclass(frozen=True, eq=False)
class FittedErrors(ObservationErrors):
    """The errors of the fitted values, acting on vectors of all values.

    A transport also models the values that are held back or rejected. Here they count as zero, so
    a `model` sees only the fitted ones. A single vector may stand for a block.
    """

    model: ObservationErrors
    fitted: Mask
    """Which of this rank's values are fitted."""

    @cached_property
    def weights(self) -> Floats | None:
        """The diagonal of W if the errors are independent, which allows some short cuts."""
        independent = isinstance(self.model, ErrorModel) and self.model.is_independent
        return (
            self._on_fitted(self.model.whiten, np.ones(len(self.fitted))) if independent else None
        )

    def whiten(self, block: Floats) -> Floats:
        if self.weights is not None:
            return self.weights * block
        return self._on_fitted(self.model.whiten, block)

    def whiten_adjoint(self, block: Floats) -> Floats:
        if self.weights is not None:
            return self.weights * block
        return self._on_fitted(self.model.whiten_adjoint, block)

    def covariance(self, block: Floats) -> Floats:
        return self._on_fitted(self.model.covariance, block)

    def log_determinant(self) -> float:
        return self.model.log_determinant()

    def _on_fitted(self, product: Any, block: Floats) -> Floats:
        result = np.zeros(np.atleast_2d(block).shape)
        result[:, self.fitted] = product(np.atleast_2d(block)[:, self.fitted])
        return result.reshape(block.shape)
