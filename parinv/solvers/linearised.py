"""Joining a prior, a transport and observations into the problem that solvers take."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from parinv.arrays import Floats
from parinv.io.checkpoints import NO_CHECKPOINTS, Checkpoints
from parinv.observations import Observations, ObservationSettings
from parinv.observations.errors.table import errors_of
from parinv.parallel import release_memory
from parinv.priors.flux_model import FluxModel
from parinv.solvers.problem import ForwardOperator, Problem
from parinv.transport.backends.base import TransportBackend
from parinv.transport.mixed import Mixed
from parinv.transport.protocol import NonlinearTransport, Transport


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model about the prior's mean: values = prior_values + forward.modelled(p), in ppm."""

    prior: FluxModel
    transport: Transport
    """On the prior's knots."""
    forward: ForwardOperator
    prior_values: Floats
    """They go with the table of observations, whole or split as that is."""
    fixed_errors: Floats | None
    """What the errors of fixed terms add to each value's sigma, in quadrature."""
    record: dict[str, Any]
    """What summary.json says of the Jacobian."""

    @classmethod
    def of(
        cls,
        backend: TransportBackend,
        prior: FluxModel,
        root: Path,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
    ) -> "Linearised":
        """Find or build the Jacobian under `root`, and join it to the prior. Collective."""
        communicator = prior.communicator
        jacobian, record = backend.provide(root, checkpoints)
        table, errors = backend.observations, None
        for share, series in prior.fixed_errors:
            values = jacobian.apply(series.project(jacobian.time, jacobian.space)[None])[0]
            values = share * table.from_rows(values, jacobian.rows, communicator)
            errors = np.hypot(0 if errors is None else errors, values)
        transport, fixed = backend.for_prior(jacobian, prior)
        del jacobian
        if prior.offset is not None:
            # The initial concentration is the prior's last knot. It is no flux, and adds directly.
            last = sparse.eye_array(1, prior.basis.shape[1], k=prior.basis.shape[1] - 1)
            gains = backend.gains[:, None] / transport.space.sum()
            gains = table.to_rows(gains, transport.rows) if table.is_split else gains
            transport = Mixed.of(transport, communicator, sums=last, gains=gains)
        forward = ForwardOperator(transport, prior.knot_view(transport.time, transport.space))
        release_memory()
        values = backend.baseline(checkpoints.within("cycles"))
        values = values + table.from_rows(fixed, transport.rows, communicator)
        return cls(prior, transport, forward, values, errors, record)

    @property
    def passes(self) -> int:
        return sum(forward.passes for forward in {self.forward, self._linear})

    def weighed(self, observations: Observations) -> Observations:
        """Return the observations with the errors of fixed terms in their sigmas."""
        if self.fixed_errors is None:
            return observations
        return replace(
            observations,
            sigma=np.hypot(observations.sigma, self.fixed_errors),
            single_sigma=np.hypot(observations.single_sigma, self.fixed_errors),
        )

    def problem(self, observations: Observations, settings: ObservationSettings) -> Problem:
        """Return that of fitting those whose role is "fit". Collective."""
        rows, communicator = self.transport.rows, self.prior.communicator
        errors = errors_of(observations, observations.role == "fit", settings, rows, communicator)
        mismatch = observations.to_rows(observations.value - self.prior_values, rows)
        return Problem(self.forward, mismatch, errors, self.prior.mu, communicator)

    def linear_problem(self, observations: Observations, settings: ObservationSettings) -> Problem:
        """Return the problem that sigmas are those of: without a limiter."""
        return replace(self.problem(observations, settings), forward=self._linear)

    @cached_property
    def _linear(self) -> ForwardOperator:
        if isinstance(self.transport, NonlinearTransport):
            return ForwardOperator(self.transport.linear(), self.forward.prior_sqrt)
        return self.forward
