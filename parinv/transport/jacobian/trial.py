"""A new Jacobian's error against the full model."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from parinv.arrays import Floats
from parinv.geometry.flux_domain import FluxMap
from parinv.io.checkpoints import NO_CHECKPOINTS, Checkpoints
from parinv.io.progress import Progress
from parinv.parallel import Communicator
from parinv.transport.jacobian.operator import Jacobian
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.sampling import Samples
from parinv.transport.online.operator import OnlineTransport
from parinv.transport.protocol import Transport

_LONGEST_MONTHS = 96


def trial_error(
    jacobian: Jacobian,
    model: TransportModel,
    samples: Samples,
    grid: FluxMap,
    flux: Callable[[Transport], Floats],
    checkpoints: Checkpoints = NO_CHECKPOINTS,
) -> dict[str, float]:
    """Compare stretches of up to eight years, each with its own flux alone. Collective.

    Each rank runs whole stretches, which needs no messages, and keeps their checkpoints.
    """
    communicator, months = jacobian.communicator, model.period.cuts("M")
    count = -(-(len(months) - 1) // _LONGEST_MONTHS)
    cuts = months[np.arange(count + 1) * (len(months) - 1) // count]
    stretches = [
        (range(first, end), (samples.start >= first) & (samples.end <= end))
        for first, end in pairwise(cuts)
    ]
    # No bin crosses a month's edge, so any one of its days places it.
    day = np.append(jacobian.time.indices, 0)[jacobian.time.indptr[:-1]]
    whole, difference = flux(jacobian), np.zeros(len(samples))
    part = np.empty_like(whole)
    for days, inside in stretches:
        np.multiply(whole, ((day >= days.start) & (day < days.stop))[:, None], out=part)
        difference[jacobian.rows.slice] += jacobian.apply(part)[0] * inside[jacobian.rows.slice]
    del whole, part

    def subtract_full_runs() -> None:
        if mine := stretches[communicator.rank :: communicator.size]:
            full = OnlineTransport.of(model, samples, grid, Communicator())
            with Progress("Checking it", sum(len(d) for d, _ in mine), communicator) as progress:
                for days, inside in mine:
                    alone = checkpoints.alone(f"from-{days.start}")
                    difference[inside] -= full.run(flux, alone, days, progress.advance)[inside]
                    if len(stretches) > 1:
                        alone.flush()

    communicator.together(subtract_full_runs)
    return error_of(communicator.sum(difference))


def error_of(difference: Floats, ranks: Communicator | None = None) -> dict[str, float]:
    """Summarise the Jacobian's values less the full model's, which `ranks` may share."""
    ranks = ranks or Communicator()
    squares, count = ranks.sum([np.sum(difference**2), len(difference)])
    largest = np.max(ranks.gather(np.abs(difference).max(initial=0)))
    return {"rms_error_ppm": float(np.sqrt(squares / count)), "max_error_ppm": float(largest)}
