"""The budgets' right sides, where the prior is a sum of products of time and space.

A budget is an interval times a region. Its prior covariance with the flux is then such a product
for each spectrum, and a stored transport takes one in a tenth of the time of any other flux.
"""

from typing import Self

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.priors.sums import FluxSums
from parinv.solvers.problem import ForwardOperator
from parinv.transport.protocol import Products, StoredTransport


class SeparableBudgets:
    def __init__(self, budgets: FluxSums, forward: ForwardOperator, parts: list[str]) -> None:
        assert isinstance(forward.transport, StoredTransport)
        self._transport, self._forward = forward.transport, forward
        self._regions, self._factors = (
            budgets.shape[2],
            {part: list[tuple[Floats, Floats]]() for part in parts},
        )
        for spectrum in forward.prior_sqrt.spectra:
            times = spectrum.covariance_in_time(budgets.days)
            for part in parts:
                if any(term.budget == part for term in spectrum.terms):
                    patterns = spectrum.covariance_in_space(budgets.spaces[part], part)
                    self._factors[part].append((times, patterns))

    @classmethod
    def of(cls, budgets: FluxSums, forward: ForwardOperator, parts: list[str]) -> Self | None:
        """Return None for a prior with a kernel or a shape that changes with time."""
        plain = all(spectrum.is_plain for spectrum in forward.prior_sqrt.spectra)
        return cls(budgets, forward, parts) if plain else None

    def seen(self, places: dict[str, Ints]) -> dict[str, Floats]:
        """Return G C b in float32 for each part's budgets at its `places`. Collective."""
        factors, owners = [], []
        for part, own in places.items():
            order = np.argsort(own % self._regions, kind="stable")
            interval, region = np.divmod(own[order], self._regions)
            (intervals, time_of), (regions, pattern_of) = (
                np.unique(each, return_inverse=True) for each in (interval, region)
            )
            for times, patterns in self._factors[part] if len(own) else ():
                factors.append(
                    Products(times[:, intervals], patterns[regions], time_of, pattern_of)
                )
                owners.append((part, order))
        rows = len(self._transport.rows.mine)
        found = {part: np.zeros((len(own), rows)) for part, own in places.items()}
        if factors:
            responses = np.zeros((rows, sum(len(order) for _, order in owners)), np.float32)
            self._transport.add_products(Products.joined(factors), responses)
            ends = np.cumsum([len(order) for _, order in owners])
            for (part, order), own in zip(owners, np.split(responses.T, ends), strict=False):
                found[part][order] += own
        self._forward.passes += sum(map(len, places.values()))
        return found
