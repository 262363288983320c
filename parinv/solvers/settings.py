"""The job's [solver] keys."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from parinv.settings import Settings


class SolverSettings(Settings):
    method: Literal["cg", "lbfgs", "popular", "dr89", "direct", "svd", "smoother"] = "cg"
    """Conjugate gradients with all directions kept; PETSc's limited-memory BFGS; one that needs
    only products with the prior's covariance, and takes the limiter; plain CG of that kind; the
    exact solve in observation space; that solve by singular values; or the fixed-lag Kalman
    smoother."""
    bound: float = Field(default=0.05, gt=0)
    """Stop when every budget is within this many posterior sigmas of its exact value."""
    max_iterations: int = Field(default=3000, ge=1, le=100_000)
    """A solve that needs more is an error."""
    iterations: int | None = Field(default=None, ge=0, le=100_000)
    """Take this many iterations, whatever the bound, and end normally."""
    engine: Literal["auto", "petsc", "builtin"] = "auto"
    """`auto` is PETSc where it is installed, and else the built-in block CG. It matters only
    to `cg` and `lbfgs`."""
    space: Literal["auto", "observations", "parameters"] = "auto"
    """`auto` preconditions `cg` where it can. The others are the plain method, whose iterates are
    the same in either space."""
    coarse_size: int = Field(default=4000, ge=0, le=20_000)
    """The most directions that precondition `cg` and the sigmas' solves; 0 for none."""
    history: int = Field(default=40, ge=1, le=5000)
    """The steps that `lbfgs` and `popular` remember."""
    vectors: int = Field(default=10, ge=0, le=1000)
    """The leading singular vectors that `svd` writes."""
    step: Annotated[int, Field(ge=1)] | Literal["month", "year"] = "month"
    """`smoother` takes the values of this many days, or of a calendar month or year, at a time."""
    lag: int = Field(default=6, ge=1)
    """The steps in which it estimates a flux, the flux's own included."""
    correction: int = Field(default=1, ge=0)
    """The steps after those in which it still counts that flux's covariance."""
    continue_from: str | None = None
    """The folder of a finished `smoother` run with fewer observations, to go on from."""
    assume_linear: bool = False
    """Run a method that needs a linear model with `transport.limiter` all the same."""
    other_mu: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """More values of prior.mu to solve for, from the same directions, into other-mu.csv."""
    petsc_options: str = ""
    """PETSc's own options, such as `-ksp_monitor`. They override parinv's."""

    @model_validator(mode="after")
    def _continues(self) -> Self:
        if self.continue_from is not None and self.method != "smoother":
            raise ValueError("continue_from needs method = 'smoother'; remove it")
        return self
