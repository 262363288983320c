"""The smoother's pass through the period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats, Ints
from parinv.errors import InputError
from parinv.geometry.period import Period
from parinv.io import hdf5
from parinv.io.checkpoints import Arrays
from parinv.observations import Observations
from parinv.priors.elements import Element, ElementSeries
from parinv.priors.flux_model import OFFSET
from parinv.priors.trend import Label
from parinv.solvers.problem import Problem
from parinv.solvers.settings import SolverSettings
from parinv.solvers.smoother.covariance import FunctionalCovariance
from parinv.solvers.smoother.functionals import Functionals
from parinv.solvers.smoother.window import Window
from parinv.transport.protocol import Transport
from parinv.transport.sweep import Rows, sweep_of


@dataclass(frozen=True, eq=False)
class Schedule:
    """Steps lie between the days `cuts`. A value belongs to the step in which it ends."""

    cuts: Ints
    lag: int
    correction: int
    of_values: Ints
    fitted: Ints
    """The steps that have any values to fit."""

    @classmethod
    def of(cls, settings: SolverSettings, period: Period, observations: Observations) -> "Schedule":
        step, days = settings.step, period.days
        cuts = period.steps(step) if isinstance(step, str) else np.r_[0:days:step, days]
        ends = period.elapsed(observations.time + (observations.duration + 1) // 2)
        steps = (np.searchsorted(cuts, ends) - 1).clip(0, len(cuts) - 2)
        fitted = np.unique(steps[observations.role == "fit"])
        return cls(cuts, settings.lag, settings.correction, steps, fitted)

    @property
    def steps(self) -> int:
        return len(self.cuts) - 1

    def finished(self, element: Element) -> int:
        """Return the step after which its estimate is final. That may be past the period's."""
        last = int(np.searchsorted(self.cuts, element.days.stop)) - 1
        last = int(self.fitted[0]) if element.series.term.name == OFFSET else last
        return last + min(self.lag, self.steps) - 1

    def leaves(self, element: Element) -> int:
        return self.finished(element) + min(self.correction, self.steps)


def refuse_unseen(all_series: Sequence[ElementSeries], schedule: Schedule) -> None:
    """Name a trend term that no value meets."""
    fitted = schedule.fitted
    for element in (
        each for series in all_series if series.group.trend for each in series.elements
    ):
        first = np.searchsorted(schedule.cuts, element.days.start, "right") - 1
        if not ((fitted >= first) & (fitted <= schedule.finished(element))).any():
            raise _undetermined(element, 0)


def _undetermined(element: Element, column: int) -> InputError:
    group, term = element.series.group, element.series.term
    label = Label(term.name, *group.trend[element.number * term.patterns.shape[1] + column])
    return InputError(
        f"The trend cannot be determined: the values within solver.lag do not fix {label}. Raise "
        "the lag, give the trend longer steps or fewer terms, or end the period with the "
        "observations."
    )


class KalmanSmoother:
    """It estimates k fluxes at once, for the rows of `mismatch`. Every method is collective.

    `most` is the number of functionals up to which their whole covariance is kept.
    """

    def __init__(
        self,
        problem: Problem,
        all_series: Sequence[ElementSeries],
        schedule: Schedule,
        mismatch: Floats,
        functionals: Iterable[tuple[Functionals, int]] = (),
    ) -> None:
        self._problem, self._all_series, self._schedule = problem, all_series, schedule
        self._communicator = communicator = problem.communicator
        transport = problem.forward.transport
        assert isinstance(transport, Transport) and problem.errors.weights is not None
        self._space, self._sweep = transport.space, sweep_of(transport, communicator)
        self._mismatch, self._weights = (
            communicator.join(mismatch),
            communicator.join(problem.errors.weights),
        )
        elements = [element for series in all_series for element in series.elements]
        self._finished = {element: schedule.finished(element) for element in elements}
        self._leaves = {element: schedule.leaves(element) for element in elements}
        self._order = sorted(elements, key=lambda element: element.days.start)
        self.step, self.end = 0, max(self._leaves.values()) + 1
        self.window = Window(problem.mu, communicator)
        self.covariances = [
            FunctionalCovariance(each, self._finished, most, problem.mu, communicator)
            for each, most in functionals
        ]
        self._means = {
            series: np.zeros((2, len(mismatch), len(series.elements), len(series.columns.mine)))
            for series in all_series
        }
        """The elements' weights, and their duals."""
        self._flux = np.zeros((len(mismatch), transport.time.shape[1], self._space.shape[0]))
        self._views: dict[Element, tuple[Floats, Any]] = {}

    def advance(self) -> None:
        step, window = self.step, self.window
        self._order = waiting = [each for each in self._order if self._leaves[each] >= step]
        chosen = np.flatnonzero((self._schedule.of_values == step) & (self._weights > 0))
        found = self._rows(chosen, waiting) if len(chosen) else None
        felt = np.zeros(self._flux.shape[1], dtype=bool)
        felt[found.knots if found else []] = True
        until = self._schedule.cuts[min(step + 1, self._schedule.steps)]
        new = (each for each in waiting if each not in window.entered)
        window.enter(
            [each for each in new if each.days.start < until or felt[each.knots].any()], step
        )
        frozen = [each for each in window.entered if self._finished[each] < step]
        if found is not None:
            innovations = self._weights[chosen] * self._mismatch[:, chosen] - found.values
            update = window.update(self._gradients(found), innovations, frozen, step)
            for element, place in window.places.items():
                self._add(element, np.array([update.change[:, place], update.dual[:, place]]))
            for covariance in self.covariances:
                covariance.extend(update.mixes)
        finishing = [each for each in window.entered if self._finished[each] == step]
        for element in (each for each in finishing if each.series.group.trend):
            for column in window.undetermined(element):
                raise self._communicator.everywhere(_undetermined(element, column))
        leaving = [each for each in window.entered if self._leaves[each] == step]
        for covariance in self.covariances:
            covariance.finish(window, finishing, frozen)
            covariance.take_over(window, leaving, step)
        rows = window.leave(leaving)
        for covariance in self.covariances:
            covariance.keep(rows)
        self._views = {each: view for each, view in self._views.items() if each in window.entered}
        self.step += 1

    def parameters(self) -> tuple[Floats, Floats]:
        """Return the estimates as p, and each one's term of the cost from the prior."""
        mu, means = self._problem.mu, self._means.items()
        parts = [series.parameters(weights, duals / mu) for series, (weights, duals) in means]
        squares = sum(np.einsum("kec,kec->k", *both) for _, both in means)
        return np.hstack(parts), self._communicator.sum(squares) / 2

    def arrays(self) -> Arrays:
        arrays = {"step": np.array(self.step), **self.window.arrays(self._all_series)}
        for number, (series, both) in enumerate(self._means.items()):
            flat = both.reshape(2 * both.shape[1] * both.shape[2], both.shape[3]).copy()
            arrays[f"means/{number}"] = hdf5.Shared(flat, series.columns.ranges())
        for covariance in self.covariances:
            arrays |= {
                f"{covariance.key}/{name}": each for name, each in covariance.arrays().items()
            }
        return arrays

    def restore(self, file: Any) -> bool:
        """Take up `arrays`, perhaps of a shorter period, if they serve all the functionals.

        If they do not, this smoother is spoilt. Call `refresh` next. Collective.
        """
        self.step = int(file["step"][()])
        done = (each.days.stop for each, step in self._finished.items() if step < self.step)
        days = max(done, default=0)
        for covariance in self.covariances:
            if days and not (
                covariance.key in file and covariance.restore(file[covariance.key], self.step, days)
            ):
                return False
        self.window.restore(file, self._all_series)
        for covariance in () if days else self.covariances:
            covariance.extend(np.zeros((len(self.window.signs), 0)))
        for number, (series, both) in enumerate(self._means.items()):
            saved = hdf5.own_part(file[f"means/{number}"], series.columns.ranges())
            count = len(saved) // (2 * both.shape[1])
            saved = saved.reshape(*both.shape[:2], count, both.shape[3])[:, :, : both.shape[2]]
            both[:, :, : saved.shape[2]] = saved
        return True

    def refresh(self) -> None:
        """Form the flux of the restored means."""
        for element in self._order:
            if self._leaves[element] < self.step or element in self.window.entered:
                self._add_flux(element, self._means[element.series][0, :, element.number])
                del self._views[element]

    def _rows(self, chosen: Ints, waiting: list[Element]) -> Rows:
        wanted = np.zeros(self._flux.shape[1], dtype=bool)
        wanted[np.concatenate([element.knots for element in waiting])] = True
        entries = self._weights[chosen], chosen, np.arange(len(chosen) + 1)
        mix = sparse.csr_array(entries, shape=(len(chosen), len(self._weights)))
        self._problem.forward.passes += len(chosen)
        return self._sweep.step(mix, wanted, waiting[0].days.start, lambda at: self._flux[:, at])

    def _gradients(self, found: Rows) -> Floats:
        rows = np.zeros((len(found.rows), self.window.size))
        for element, place in self.window.places.items():
            _, own, theirs = np.intersect1d(element.knots, found.knots, return_indices=True)
            mix, matrix = self._view(element)
            rows[:, place] = (mix[own].T @ found.rows[:, theirs]).reshape(len(rows), -1) @ matrix
        return rows

    def _add(self, element: Element, both: Floats) -> None:
        self._means[element.series][:, :, element.number] += both
        self._add_flux(element, both[0])

    def _add_flux(self, element: Element, weights: Floats) -> None:
        mix, matrix = self._view(element)
        seen = self._communicator.sum(weights @ matrix.T)
        self._flux[:, element.knots] += mix @ seen.reshape(len(weights), mix.shape[1], -1)

    def _view(self, element: Element) -> tuple[Floats, Any]:
        if element not in self._views:
            self._views[element] = element.seen(np.eye(len(element.knots)), self._space)
        return self._views[element]
