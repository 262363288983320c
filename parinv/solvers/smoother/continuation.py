"""smoother.h5: the smoother's state near the end of a run, from which a longer one goes on."""

import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints
from parinv.errors import InputError
from parinv.io import hdf5
from parinv.io.checkpoints import FORMAT_VERSION, Arrays
from parinv.io.files import whole_file
from parinv.io.root_file import reading_once
from parinv.observations import Observations
from parinv.priors.elements import ElementSeries
from parinv.solvers.problem import Problem
from parinv.solvers.smoother.kalman import Schedule
from parinv.solvers.solver import Outline

log = logging.getLogger(__name__)

_NAME = "smoother.h5"
_CURE = "Remove solver.continue_from, to start from the beginning."
_KEPT = ("times", "observed", "weights", "mismatch", "probe", "sizes")
# Rows that years share are rounded a little differently when there are more samples.
_SAME_VALUE, _SAME_MEAN = 0.1, 0.005  # sigmas
_SAME_RESPONSE = 0.003


@dataclass(frozen=True, eq=False)
class Past:
    """What must be as it was, before some step, for a state at that step to hold."""

    outline: Outline
    all_series: Sequence[ElementSeries]
    schedule: Schedule

    def values(self, step: int) -> Ints:
        fitted = self.outline.observations.role == "fit"
        return np.flatnonzero(fitted & (self.schedule.of_values < step))

    def sizes(self, step: int) -> Floats:
        """Return numbers that change with the size of the prior before that step."""
        sizes, day = [], self.schedule.cuts[step]
        for series in self.all_series:
            cells = sparse.csr_array(abs(series.term.patterns).sum(axis=1)[None])
            size, shape = cells.sum(), series.group.modulation
            if shape is not None:
                own = [
                    each.knots - series.first_knot
                    for each in series.elements
                    if each.days.stop <= day
                ]
                time = np.isin(np.arange(shape.weights.shape[0]), np.concatenate([[], *own]))
                size = shape.project(1.0 * time[None], cells).item()
            sizes.append(size * series.term.amplitudes.max())
        return np.array(sizes)

    def arrays(self, problem: Problem, step: int) -> Arrays:
        """Collective."""
        chosen, join = self.values(step), problem.communicator.join
        assert problem.errors.weights is not None
        probe = problem.forward.apply(np.ones((1, *problem.forward.input_shape)))[0]
        return {
            "observed": self.outline.observations.value[chosen],
            "probe": join(probe)[chosen],
            "times": self.outline.observations.time[chosen].astype(np.int64),
            "weights": join(problem.errors.weights)[chosen],
            "mismatch": join(problem.mismatch)[chosen],
            "sizes": self.sizes(step),
        }


@dataclass(frozen=True, eq=False)
class Continuation:
    path: Path
    past: Past
    step: int
    weights: Floats
    mismatch: Floats
    probe: Floats
    """The values' response to parameters that are all 1."""

    @classmethod
    def open(cls, folder: Path, past: Past) -> "Continuation":
        """Raise InputError if the run in that folder had other values or another prior."""
        path = folder / _NAME
        if not path.is_file():
            raise InputError(f"{folder}: it has no {_NAME}, which the smoother leaves. {_CURE}")
        with hdf5.reading(path, FORMAT_VERSION, _CURE) as file:
            step = int(file["step"][()])
            saved = {key: file[key][()] for key in _KEPT}
        found = cls(path, past, step, saved["weights"], saved["mismatch"], saved["probe"])
        now = past.outline.observations.subset(past.values(step))
        if not np.array_equal(now.time.astype(np.int64), saved["times"]):
            raise found._changed(
                f"it has {len(saved['times']):,} values, and the job {len(now):,} others"
            )
        if not np.allclose(now.value, saved["observed"], rtol=0, atol=1e-6, equal_nan=True):
            raise found._changed("some observed values have changed")
        if not np.allclose(past.sizes(step), saved["sizes"], rtol=1e-9, atol=0):
            raise found._changed("the prior's shapes or sizes have changed")
        return found

    def keeping(self, observations: Observations) -> Observations:
        role = observations.role.copy()
        role[self.past.values(self.step)] = np.where(self.weights > 0, "fit", "rejected")
        return replace(observations, role=role)

    def require_same(self, problem: Problem) -> None:
        """Collective."""
        now: Any = self.past.arrays(problem, self.step)
        moved, change = (now["mismatch"] - self.mismatch) * self.weights, ""
        if not np.allclose(now["weights"], self.weights, rtol=0.01, atol=0):
            change = "the values' sigmas have changed"
        elif np.linalg.norm(now["probe"] - self.probe) > _SAME_RESPONSE * np.linalg.norm(
            self.probe
        ):
            change = "the transport has changed"
        elif np.abs(moved).max(initial=0) > _SAME_VALUE or abs(moved.sum()) > _SAME_MEAN * len(
            moved
        ):
            change = (
                f"a value's mismatch with the prior has moved by {np.abs(moved).max():.2g} sigma"
            )
        if change:
            raise problem.communicator.everywhere(self._changed(change))

    def load(self, take: Callable[[Any], bool]) -> bool:
        """Collective."""
        communicator = self.past.outline.prior.communicator
        with reading_once(self.path, FORMAT_VERSION, _CURE, communicator) as file:
            return take(file)

    def _changed(self, how: str) -> InputError:
        day = self.past.outline.period.edges[self.past.schedule.cuts[self.step]]
        return InputError(f"{self.path}: it cannot be continued. Before {day}, {how}. {_CURE}")


def keep_state(state: Path | None, folder: Path) -> None:
    if state is None or not state.is_file():
        log.warning(
            "The smoother's state was lost with its checkpoint, so no run can continue this"
        )
        return
    with whole_file(folder / _NAME) as scratch:
        shutil.copyfile(state, scratch)
