"""The job's [tune] keys."""

from typing import Annotated, Any, Literal

from pydantic import Field

from parinv.settings import Settings, Strings

MOST_FOR_EXACT = 6000
WORTH_PROBING = 1000
"""With more observations, probes take fewer products than the whole matrix."""
ModelName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$", max_length=60)]


class TuneSettings(Settings):
    parameters: Strings = ()
    """Dotted job keys to fit; a budget, for one factor on its components' scales; or `all`, for one
    on every sigma. The default depends on the criterion."""
    criterion: Literal["likelihood", "chi2", "gcv"] = "likelihood"
    """The greatest likelihood, restricted if there is a trend; a chi2 of 1; or generalised
    cross-validation."""
    method: Literal["auto", "exact", "stochastic"] = "auto"
    """`auto` is exact for up to 6,000 observations, or 1,000 on line or with a plug-in. Beyond that
    it takes traces from random probes."""
    probes: int = Field(default=24, ge=4, le=1000)
    """They add a share of 1 / (2 probes) to the standard errors of a stochastic fit."""
    seed: int = Field(default=0, ge=0)
    """Decides the probes."""
    tolerance: float = Field(default=0.2, ge=1e-3, le=3)
    """Stop when the optimum is nearer than this many standard errors."""
    max_iterations: int = Field(default=100, ge=1, le=10_000)
    """A fit that needs more is an error."""
    models: dict[ModelName, dict[str, Any]] = Field(default_factory=dict)
    """Models to fit in place of the job's own, by name. Each is a table of changes to the job."""
    fitted: Strings = ()
    """The parameters whose values come from fits, so that `parinv compare` counts them."""
