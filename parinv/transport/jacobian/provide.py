"""Finding a Jacobian in its store, or building it and checking it against the full model."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from parinv.arrays import Floats
from parinv.geometry.flux_domain import FluxMap, areas_in
from parinv.io.checkpoints import NO_CHECKPOINTS, Checkpoints
from parinv.parallel import Communicator
from parinv.transport.jacobian.build import build_missing
from parinv.transport.jacobian.operator import Jacobian
from parinv.transport.jacobian.plan import Plan, plan_rows
from parinv.transport.jacobian.store import Store
from parinv.transport.jacobian.trial import trial_error
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.sampling import Samples
from parinv.transport.protocol import Transport
from parinv.transport.settings import TransportSettings

log = logging.getLogger(__name__)


def provide_jacobian(
    store: Store,
    model: TransportModel,
    samples: Samples,
    grid: FluxMap,
    settings: TransportSettings,
    trial_flux: Callable[[Transport], Floats],
    communicator: Communicator,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    planned: Callable[[], Plan] | None = None,
) -> tuple[Jacobian, dict[str, Any]]:
    """Return the Jacobian and its record. `trial_flux` gives a transport's input for the check.

    `planned` gives the samples' plan, for a caller that keeps it.
    """
    space = areas_in(model.atmosphere.mesh, grid)
    found = communicator.on_root(store.read_index)
    if found and not any(communicator.on_root(lambda: store.missing(found[0]))):
        log.info("Reusing the Jacobian in %s", store.folder)
        return Jacobian.load(store, found[0], space, communicator), {**found[1], "reused": True}

    plan = planned() if planned else plan_rows(model, samples, settings)
    rows, lacking = len(plan.samples), communicator.on_root(lambda: store.missing(plan.index))[0]
    new = int(np.diff(plan.index.part_rows)[lacking].sum())
    kept = f", beside {rows - new} that it has" * (new < rows)
    log.info("Building %d rows for %d observations in %s%s", new, len(samples), store.folder, kept)
    build_missing(model, plan, settings, store, communicator, checkpoints.stopping)
    checkpoints.tick()
    jacobian = Jacobian.load(store, plan.index, space, communicator)
    own = checkpoints.within(f"trial-{store.key[:12]}")
    error = trial_error(jacobian, model, samples, grid, trial_flux, own)
    record = {"rows": rows, "repeats": model.repeats, "trial_flux": error}
    communicator.on_root(lambda: store.write_index(plan.index, record))
    own.forget()
    return jacobian, {**record, "reused": False}
