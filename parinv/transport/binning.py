"""What a transport without rows offers a preconditioner: cheap rows for sums of its values."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from parinv.arrays import Floats, Ints
from parinv.parallel.operators import Operator


class Positions(NamedTuple):
    """Where and when each of this rank's values is taken."""

    lat: Floats
    lon: Floats
    height: Floats
    """m above sea level, and -1 for a column."""
    day: Floats
    """The end of its sampling, since the period's start."""


@dataclass(frozen=True, eq=False)
class Bins:
    """Sum b is that of weights * values, over all ranks' values whose `number` is b."""

    number: Ints
    weights: Floats
    """Zero for a value that is in no bin."""
    count: int
    edges: Ints
    """Days that cut the period into stages. A bin's values should lie in one stage, or a few."""


@runtime_checkable
class Binnable(Protocol):
    @property
    def days(self) -> int: ...

    @property
    def work(self) -> float:
        """A run's cost, in points times steps."""

    @property
    def centres(self) -> Floats:
        """Unit vectors of the input's places, (places, 3)."""

    def positions(self) -> Positions:
        """Collective."""

    def binned(self, bins: Bins) -> Operator:
        """Return nearly the map from the input to the sums, at a small share of a run's cost.

        Its outputs have shape (k, bins), and are whole on every rank. Collective.
        """
