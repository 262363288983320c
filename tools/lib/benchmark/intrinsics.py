"""Under mpiexec, on one rank: each kernel of the transport model, beside its plain form."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from parinv.compiled import with_replacements
from parinv.geometry.period import Period
from parinv.parallel import Communicator
from parinv.transport.lanes import aligned_zeros
from parinv.transport.model.atmosphere import LAYERS, earth
from parinv.transport.model.engine import Tracers, TransportModel
from parinv.transport.model.idealised import IdealisedWinds
from parinv.transport.model.kernels import step_adjoint
from parinv.transport.online import intrinsics, kernels
from parinv.transport.online.domain import Domain
from parinv.transport.online.flows import FlowBuilder

SECONDS = 1.5


def model_at(level: int) -> TransportModel:
    period = Period(date(2001, 1, 1), date(2001, 1, 2))
    return TransportModel(earth(level), IdealisedWinds(), period)


def jacobian_step(model: TransportModel) -> tuple[Any, ...]:
    """Return the arguments of `step_adjoint`."""
    step, tracers = model.scheme.adjoint_step(*model.conditions(0)[:4]), Tracers(model.atmosphere)
    tracers.state[:] = np.random.default_rng(0).random(tracers.state.shape)
    arrays = tracers.surface, tracers.state, tracers.column, tracers.scratch
    return *step, 1.0, *arrays


def online_steps(model: TransportModel) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """Yield each on-line kernel's name and arguments, for one tracer."""
    domain = Domain.of(model.atmosphere.mesh, Communicator())
    builder, own = FlowBuilder(model, domain), len(domain.own)
    flows, states = builder(0, False, False), aligned_zeros(2, own, 1, LAYERS)
    states[:] = np.random.default_rng(0).random(states.shape)
    vertical = flows.column_mass, flows.risen, flows.mixing, False, 1.0, np.ones((own, 1))
    tables = domain.sloped, domain.sides, builder.gradient, flows.column_mass
    sideways = *tables, flows.risen, flows.across, flows.faces, *states, own
    yield "lift_and_mix", (*vertical, *states)
    yield "mix_and_lower", (*vertical, *states)
    yield "carry", sideways
    yield "carry_adjoint", sideways
    yield "carry_limited", (*sideways, 1.0)


def race(forms: dict[str, Callable[..., None]], arguments: tuple[Any, ...]) -> dict[str, float]:
    """Return each form's median seconds. They take turns, so that all meet the same noise."""
    for form in forms.values():
        form(*arguments)
    times: dict[str, list[float]] = {name: [] for name in forms}
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        for name, form in forms.items():
            start = time.perf_counter()
            form(*arguments)
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def without_prefetch() -> ModuleType:
    """Return the on-line intrinsics but for `prefetch`, which the others do not need."""
    module = ModuleType("without_prefetch")
    names = [name for name in intrinsics.__all__ if name != "prefetch"]
    vars(module).update({name: getattr(intrinsics, name) for name in names}, __all__=names)
    return module


def main(result: str, _: str) -> None:
    models, unfetched = {level: model_at(level) for level in (3, 5)}, without_prefetch()
    forms = {"intrinsic": step_adjoint.intrinsic, "plain": step_adjoint.plain}
    found = [("step_adjoint", 3, race(forms, jacobian_step(models[3])))]
    for level, model in models.items():
        for name, arguments in online_steps(model):
            both = getattr(kernels, name)
            forms = {"intrinsic": both.intrinsic, "plain": both.plain}
            forms["unfetched"] = with_replacements(both.plain, unfetched)
            found.append((name, level, race(forms, arguments)))
    Path(result).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
