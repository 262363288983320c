"""Every key of a job file."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from parinv.geometry.regions.settings import RegionSettings
from parinv.geometry.settings import GridSettings
from parinv.job.slurm.settings import SlurmSettings
from parinv.observations.settings import ObservationSettings
from parinv.posterior.settings import BudgetSettings, UncertaintySettings
from parinv.posterior.tuning.settings import TuneSettings
from parinv.priors.inputs.settings import InputSettings
from parinv.priors.settings import PriorSettings
from parinv.settings import Settings, Strings
from parinv.solvers import direct
from parinv.solvers.settings import SolverSettings
from parinv.transport.settings import TransportSettings

FORMAT_VERSION = 1
STAGES = ("jacobian", "solve", "uncertainty", "report")
_LONGEST_YEARS = 200


def _year_as_date(value: Any) -> Any:
    return f"{value}-01-01" if isinstance(value, int | str) and str(value).isdigit() else value


Day = Annotated[
    date, BeforeValidator(_year_as_date), Field(ge=date(1700, 1, 1), le=date(2250, 1, 1))
]


class PeriodSettings(Settings):
    start: Day
    """The first day, UTC. A bare year means its 1 January."""
    end: Day
    """The day after the last."""
    spin_up_years: float = Field(default=2.0, ge=0)
    """Budgets that begin this early are marked: they still depend on the initial state."""
    spin_down_years: float = Field(default=1.0, ge=0)
    """Budgets that end this late are marked: the observations have not seen all their flux."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        if self.end.year - self.start.year > _LONGEST_YEARS:
            raise ValueError(
                f"{self.start} to {self.end} is past the limit of {_LONGEST_YEARS} years"
            )
        return self


class TwinSettings(Settings):
    seed: int = Field(default=0, ge=0)
    """Decides the noise, and the true flux if that is a draw from the prior."""
    truth: dict[str, Annotated[Strings, Field(min_length=1)]] = Field(default_factory=dict)
    """In place of a draw: by budget, the inputs whose sum is the true flux, as in
    `{ land = ["nee", "fire"] }`. Other budgets are the prior's mean."""
    noise: float = Field(default=1.0, ge=0)
    """The noise added to each value, in units of its sigma."""
    noise_ppm: float | None = Field(default=None, ge=0)
    """In place of that, the noise in ppm."""
    limiter: bool | None = None
    """Whether the built-in model makes the values with its limiter; by default as it inverts."""
    follow: bool = False
    """Measure the flux's error at every iteration, as `parinv twin` does."""

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        if self.noise_ppm is not None and self.noise != 1:
            raise ValueError("noise and noise_ppm are both set; remove one")
        return self


class OutputSettings(Settings):
    flux: Literal["day", "month", "year"] = "day"
    """The time step of the means in flux.nc."""
    report: bool = True
    """Write report.html."""


class RunSettings(Settings):
    checkpoint_seconds: float = Field(default=300.0, ge=0)
    """The time between checkpoints, and so the most work that a crash can lose."""
    node_memory_gb: float | None = Field(default=None, gt=0)
    """A node's memory. A job that needs more is refused. By default it is detected."""


class JobSettings(Settings):
    format_version: Literal[1] = 1
    """The version of the job-file format."""
    title: str = "parinv inversion"
    """A name for the outputs."""
    period: PeriodSettings
    """The days whose flux is estimated."""
    grid: GridSettings = GridSettings()
    """The flux grid, or the regions that stand for one."""
    observations: ObservationSettings
    """What is fitted."""
    inputs: dict[str, InputSettings] = Field(default_factory=dict)
    """Flux fields by name, for the prior's components to use."""
    prior: PriorSettings = Field(default_factory=PriorSettings)
    """The flux model."""
    transport: TransportSettings = TransportSettings()
    """The transport model and its Jacobian."""
    solver: SolverSettings = SolverSettings()
    """How the cost is minimised."""
    regions: dict[str, RegionSettings] = Field(default_factory=dict)
    """Regions, and files of regions, by name."""
    budgets: BudgetSettings = BudgetSettings()
    """Which budgets are reported."""
    uncertainty: UncertaintySettings = UncertaintySettings()
    """Which posterior sigmas are computed."""
    output: OutputSettings = OutputSettings()
    """What is written."""
    twin: TwinSettings | None = None
    """Replace the observed values by those of a known flux, run through the full model."""
    tune: TuneSettings = TuneSettings()
    """What `parinv tune` fits."""
    run: RunSettings = RunSettings()
    """Checkpoints and memory."""
    slurm: SlurmSettings = SlurmSettings()
    """How `parinv submit` runs it. These keys override the site file's."""

    @model_validator(mode="before")
    @classmethod
    def _svd_has_maps(cls, keys: Any) -> Any:
        match keys:
            case {"solver": {"method": "svd"}} if isinstance(keys.get("uncertainty", {}), dict):
                return {**keys, "uncertainty": {"maps": True, **keys.get("uncertainty", {})}}
        return keys

    @model_validator(mode="after")
    def _covariates_in_trends(self) -> Self:
        fluxes = [
            name for names in (self.twin.truth if self.twin else {}).values() for name in names
        ]
        for part in self.prior.components.values():
            fluxes += part.inputs[: bool(part.fixed)] if part.trend else part.inputs
        for name in fluxes:
            if name in self.inputs and self.inputs[name].covariate:
                raise ValueError(
                    f"inputs.{name} is a covariate, but is used as a flux. Use it only as the "
                    "shape of a component with trend = true"
                )
        return self

    @model_validator(mode="after")
    def _flux_everywhere(self) -> Self:
        if self.transport.built_in and (self.grid.box or self.grid.regions):
            raise ValueError(
                f"grid.{'box' if self.grid.box else 'regions'} needs transport.jacobian or "
                "transport.plugin: the built-in model needs flux on a global grid"
            )
        limited = self.twin is not None and self.twin.limiter
        if not self.transport.built_in and (self.grid.mesh or limited):
            raise ValueError(
                f"{'grid.mesh' if self.grid.mesh else 'twin.limiter'} needs the built-in model; "
                "remove it"
            )
        return self

    @model_validator(mode="after")
    def _observed_in_period(self) -> Self:
        start = self.observations.start
        if start is not None and not self.period.start <= start < self.period.end:
            raise ValueError(f"observations.start = {start} is outside the period; change one")
        return self

    @model_validator(mode="after")
    def _whole_cycles(self) -> Self:
        if not self.transport.cyclostationary:
            return self
        start, end, observations = self.period.start, self.period.end, self.observations
        whole = (start.day, end.day, end.month) == (1, 1, start.month)
        limited = self.twin is not None and self.twin.limiter
        faults = {
            "whole years from the first of a month; change the period": not whole,
            "observed values; remove the network": observations.network or observations.more_sites,
            "a linear model; remove the limiter": self.transport.limiter or limited,
            "all values at once; use solver.method = 'direct'": self.solver.method == "smoother",
        }
        given = [observations.sigma, *(site.sigma for site in observations.site.values())]
        faults["no sigma of yours, since it fits them; use observations.sigma_scale"] = any(given)
        for name, part in self.prior.components.items():
            cure = f"set prior.components.{name} = false, and give prior.initial_sigma_ppm"
            faults[f"no initial flux; {cure}"] = part.time.kind == "initial"
        for need in (need for need, applies in faults.items() if applies):
            raise ValueError(f"transport.cyclostationary needs {need}")
        return self

    @model_validator(mode="after")
    def _smoother_fits(self) -> Self:
        if self.solver.method != "smoother":
            return self
        for name, part in self.prior.components.items():
            if part.time.kind == "fourier" or part.time.correlation or part.time.is_autoregressive:
                raise ValueError(
                    f"solver.method 'smoother' needs flux that is independent between intervals, "
                    f"and prior.components.{name} is correlated in time. Give it time.kind = "
                    "'intervals' alone, or use 'cg' or 'direct'"
                )
        return self

    @model_validator(mode="after")
    def _solver_fits(self) -> Self:
        solver = self.solver
        for name, part in self.prior.components.items():
            if solver.method == "lbfgs" and (part.space.length_km or part.time.correlation):
                raise ValueError(
                    f"solver.method 'lbfgs' needs a square root of the prior, and the correlation "
                    f"of prior.components.{name} has none. Use 'popular', 'cg' or 'dr89'"
                )
        if self.transport.limiter:
            if solver.method in (*direct.METHODS, "smoother") or any(
                part.trend for part in self.prior.components.values()
            ):
                raise ValueError(
                    "a trend, 'direct', 'svd' and 'smoother' need a linear model. Remove "
                    "transport.limiter"
                )
            if solver.method != "popular" and not solver.assume_linear:
                raise ValueError(
                    f"solver.method '{solver.method}' needs a linear model, and transport.limiter "
                    "is not. Use 'popular', remove the limiter, or set solver.assume_linear = true"
                )
            if solver.other_mu or solver.space == "observations":
                key = "other_mu" if solver.other_mu else "space = 'observations'"
                raise ValueError(f"solver.{key} needs a linear model. Remove it, or the limiter")
        return self
