"""A tiny solve by each method and engine, to show that an installation can run it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from parinv.errors import LaunchError
from parinv.library.arguments import Matrix
from parinv.library.invert import OwnRows
from parinv.library.prior import MatrixPrior
from parinv.observations.errors.base import FittedErrors, IndependentErrors
from parinv.parallel import Communicator, Partition
from parinv.solvers.petsc import petsc_installed
from parinv.solvers.problem import ForwardOperator, Problem
from parinv.solvers.settings import SolverSettings, UncertaintySettings
from parinv.solvers.solver import Requirement
from parinv.solvers.table import SOLVERS

_OBSERVATIONS, _UNKNOWNS = 11, 14
_TOLERANCE = 1e-5


def try_solvers(communicator: Communicator) -> list[str]:
    """Return the solvers that take arrays, or raise LaunchError that names the wrong. Collective.

    Each rank first solves alone, so that a library that raises leaves no other rank waiting.
    """
    trials, faults = dict(_trials(all(communicator.gather(petsc_installed())))), []
    for name, settings in trials.items():
        try:
            communicator.together(partial(_alone, settings))
            if communicator.size > 1:
                error = _error(settings, communicator)
                communicator.together(partial(_require_small, error))
        except LaunchError as fault:
            faults.append(f"{name} fails: {fault}")
    if faults:
        others = "The others find a known answer." * (len(faults) < len(trials))
        raise communicator.everywhere(LaunchError(". ".join([*faults, others]).strip()))
    return list(trials)


def _trials(has_petsc: bool) -> Iterator[tuple[str, SolverSettings]]:
    for method, kind in SOLVERS.items():
        for engine in getattr(kind, "methods", ["builtin"]):
            if Requirement.TIME_ORDER not in kind.requires and (has_petsc or engine != "petsc"):
                keys = {"method": method, "engine": engine, "bound": _TOLERANCE / 10}
                yield (
                    method + " by PETSc" * (engine == "petsc"),
                    SolverSettings.model_validate(keys),
                )


def _alone(settings: SolverSettings) -> None:
    try:
        error = _error(settings, Communicator())
    except Exception as fault:
        raise LaunchError(f"{type(fault).__name__}: {' '.join(str(fault).split())[:300]}") from None
    _require_small(error)


def _require_small(error: float) -> None:
    if not error <= _TOLERANCE:
        raise LaunchError(f"it misses the known answer by {error:.2g}")


def _error(settings: SolverSettings, communicator: Communicator) -> float:
    """Return the greatest error in the mean, or relative error in a variance. Collective.

    The problem is made from its answer, so that no other solve must be trusted. With B = R = 1, the
    data (H H' + 1) w have the mean H' w, and the weights g = (H' H + 1) v have the variance g' v.
    """
    generator = np.random.default_rng(0)
    jacobian = generator.normal(size=(_OBSERVATIONS, _UNKNOWNS))
    dual, solved = generator.normal(size=_OBSERVATIONS), generator.normal(size=_UNKNOWNS)
    mean, weights = dual @ jacobian, solved + jacobian @ solved @ jacobian
    split = Partition.even(_OBSERVATIONS, communicator)
    observed = (jacobian @ mean + dual)[split.slice]
    prior = MatrixPrior(Matrix.of("prior_sqrt", np.eye(_UNKNOWNS)), True, communicator)
    forward = ForwardOperator(OwnRows(Matrix.of("jacobian", jacobian[split.slice]), split), prior)
    ones = np.ones(len(observed))
    errors = FittedErrors(IndependentErrors(ones, communicator), ones > 0)
    solver = SOLVERS[settings.method](settings, UncertaintySettings(budget_tolerance=1e-6))
    communicator.together(lambda: solver.versions(communicator))
    posterior = solver.solve(Problem(forward, observed, errors, 1.0, communicator))
    variance = posterior.covariance(prior.gradients(weights[None]), "trial").item()
    misses = np.r_[prior.apply(posterior.mean[None])[0] - mean, variance / (weights @ solved) - 1]
    return float(np.abs(misses).max())
