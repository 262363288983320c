"""Small problems whose data far outweigh the prior, and their dense solutions."""

from dataclasses import replace
from functools import cached_property

import cases
import numpy as np

import parinv
from parinv.job.setup import Setup
from parinv.observations.errors.table import errors_of

CELLS = {
    name: {**component, "space": {"kind": "cells"}}
    for name, component in cases.FIELD_COMPONENTS.items()
}
KEYS = {
    "cells": {"prior": {"preset": "none", "components": CELLS, "initial_sigma_ppm": 1.0}},
    "kernels": {"prior": {**cases.KERNEL_PRIOR, "mu": 1.5}, "observations.errors": "lasting"},
    "means": {
        "prior": {"preset": "none", "components": CELLS, "initial_sigma_ppm": 1.0},
        "observations.monthly_means": True,
        "period.end": "2011-07-01",
    },
    "trend": {"prior": {"preset": "none", "components": CELLS | cases.TREND_COMPONENTS}},
}


def stiff_problem(folder, kind, communicator, online=True):
    """Return the set-up and the problem of two months of a whole network, with small sigmas."""
    path = communicator.on_root(lambda: parinv.init_demo(folder))
    keys = {key: value for key, value in cases.SMALL.items() if key != "observations.sites"}
    keys |= {"period.end": "2011-03-01", "transport.online": online}
    job = parinv.load_job(path, overrides=keys | {"observations.sigma_scale": 0.005} | KEYS[kind])
    setup = Setup(job, communicator)
    linear = setup.linearise(path.parent / "store")
    return setup, linear.problem(setup.observations()[0], job.settings.observations)


class Exact:
    """The textbook solution in observation space. A trend is fitted by least squares."""

    def __init__(self, setup, problem, response=None):
        self.setup, self.problem = setup, problem
        units = np.eye(setup.prior.ranges.length)
        self.response = problem.forward.apply(units) if response is None else response
        self.seen = problem.errors.whiten(self.response).T
        self.data = problem.errors.whiten(problem.mismatch)
        self.prior = setup.prior.correlate(units) / problem.mu
        self.inner = problem.mu * (self.seen @ self.prior @ self.seen.T + np.eye(len(self.data)))
        self.free = units[:, setup.prior.trend.places]
        free, solved = self.seen @ self.free, np.linalg.solve(self.inner, self.seen @ self.free)
        trend = np.linalg.solve(free.T @ solved, solved.T @ self.data)
        self.gain = problem.mu * np.linalg.solve(self.inner, self.seen @ self.prior).T
        self.mean = self.free @ trend + self.gain @ (self.data - free @ trend)

    @cached_property
    def covariance(self):
        return self.prior - self.gain @ self.seen @ self.prior

    def distance(self, parameters):
        """Return the Hessian's norm of the error, which bounds that of every functional."""
        error = parameters - self.mean
        precision = np.linalg.pinv(self.prior, 1e-10, hermitian=True)
        return np.sqrt(np.sum((self.seen @ error) ** 2) + error @ precision @ error)

    def with_mu(self, mu):
        return Exact(self.setup, replace(self.problem, mu=mu), self.response)

    def without(self, rejected):
        problem, settings = self.problem, self.setup.job.settings.observations
        given = self.setup.inputs.observations, ~rejected, settings
        errors = errors_of(*given, problem.rows, problem.communicator)
        return Exact(self.setup, replace(problem, errors=errors), self.response)
