"""The models of errors by name, as `observations.errors` chooses them."""

import numpy as np

from parinv.arrays import Mask
from parinv.observations.errors.base import ErrorModel, FittedErrors, IndependentErrors
from parinv.observations.errors.boundary import BoundaryErrors
from parinv.observations.errors.lasting import LastingErrors
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations
from parinv.parallel import Communicator, Partition
from parinv.parallel.routing import partition_of

ERROR_MODELS: dict[str, type[ErrorModel]] = {
    "independent": IndependentErrors,
    "lasting": LastingErrors,
}


def error_model(settings: ObservationSettings) -> type[ErrorModel]:
    """Return the kind of errors that the job's keys choose, with a boundary's if it has any."""
    kind, boundary = ERROR_MODELS[settings.errors], settings.boundary
    return BoundaryErrors.beside(kind) if boundary and boundary.sigma else kind


def errors_of(
    observations: Observations,
    fitted: Mask,
    settings: ObservationSettings,
    rows: Partition,
    communicator: Communicator,
) -> FittedErrors:
    """Return the errors that the job's keys choose. `fitted` goes with the table. Collective."""
    kind, mine = error_model(settings), observations.to_rows(fitted, rows)
    if kind.takes_split_table:
        observations, fitted = observations.on_rows(rows, communicator), mine
    own = partition_of(int(np.count_nonzero(mine)), communicator)
    chosen = observations if fitted.all() else observations.subset(fitted)
    return FittedErrors(kind.of(chosen, settings, own, communicator), mine)
