"""The last days of many rows from one adjoint run, where the weather is steady.

Under monthly winds every day of a month is the same. So the footprint of a sample on the 20th, back
to the 1st, begins as that of the 5th does, if both have the same place and time of day. One run
through the month then takes all of a site's rows back to its start, from where they go on alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from parinv.arrays import Ints
from parinv.transport.jacobian.plan import Plan, row_numbers
from parinv.transport.lanes import LANES
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.sampling import Samples


@dataclass(frozen=True, eq=False)
class SharedRun:
    """An adjoint run through `days`, with a lane for each of `samples`.

    Row `rows[i]` begins with the last `lengths[i]` days of lane `lanes[i]`.
    """

    days: range
    samples: Samples
    rows: Ints
    lanes: Ints
    lengths: Ints


class SteadyDays:
    """Which days of each row come from a shared run. That depends on the plan alone.

    Attributes
    ----------
    own_end : (rows,)
        A row runs alone through the days before this.
    lengths : (rows,)
        How many days it has from then on, which is none where sharing would not save work.
    """

    def __init__(self, model: TransportModel, plan: Plan) -> None:
        self._samples = samples = plan.samples
        first, self._end = plan.days().T
        cuts = model.steady_cuts()
        stretch = np.searchsorted(cuts, self._end) - 1
        self._stretch_end = cuts[stretch + 1]
        lengths = self._end - np.maximum(cuts[stretch], first)
        _, self._group = row_numbers(np.column_stack([first, stretch]))
        place = samples.lat, samples.lon, samples.alt, samples.height, samples.layers
        ages = samples.start - self._end, samples.end - self._end
        leaders, self._kind = row_numbers(np.column_stack([self._group, *place, *ages]))

        longest = np.zeros(self._group.max() + 1, dtype=np.int64)
        np.maximum.at(longest, self._group, lengths)
        shared = longest * np.ceil(np.bincount(self._group[leaders]) / LANES)
        alone = np.bincount(self._group, lengths) / LANES
        self.lengths = lengths * (shared < alone)[self._group]
        self.own_end = self._end - self.lengths

    def runs(self, rows: Ints) -> Iterator[SharedRun]:
        """Yield the runs that these rows need."""
        rows = rows[self.lengths[rows] > 0]
        for group in np.unique(self._group[rows]):
            members = rows[self._group[rows] == group]
            _, leaders, kind = np.unique(self._kind[members], True, True)
            end = int(self._stretch_end[members[0]])
            for first in range(0, len(leaders), LANES):
                chosen = members[leaders[first : first + LANES]]
                samples, own = self._samples.subset(chosen), self._end[chosen]
                moved = replace(
                    samples, start=samples.start - own + end, end=samples.end - own + end
                )
                inside = (kind >= first) & (kind < first + LANES)
                lengths = self.lengths[members[inside]]
                days = range(end - lengths.max(), end)
                yield SharedRun(days, moved, members[inside], kind[inside] - first, lengths)
