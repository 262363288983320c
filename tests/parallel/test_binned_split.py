"""Super-observations and kernels' coarse spaces, whose stages and cells span the ranks."""

import numpy as np
import pytest
from cases import solve
from stiff import stiff_problem

from parinv.parallel import Communicator
from parinv.posterior.settings import BudgetSettings
from parinv.solvers.settings import SolverSettings

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize(
    ("kind", "online"), [("means", True), ("kernels", True), ("kernels", False)]
)
def test_ranks_take_the_steps_of_one(ranks, shared_folder, kind, online):
    def solved(communicator, name):
        setup, problem = stiff_problem(shared_folder / name, kind, communicator, online)
        posterior = solve(problem, SolverSettings(bound=1e-3))
        budgets = setup.budgets(BudgetSettings(regions=["north"], periods=["mean"]))
        sigmas = np.sqrt(posterior.budget_covariance(budgets).posterior_variance)
        assert any(problem.forward.cache.values())
        return posterior.diagnostics, budgets.changes(posterior.mean[None])[0], sigmas

    together = solved(ranks, "together")
    if ranks.is_root:
        alone = solved(Communicator(), "alone")
        assert abs(together[0].iterations - alone[0].iterations) <= 2
        assert np.all(np.abs(together[1] - alone[1]) <= 2e-3 * alone[2] + 1e-12)
        np.testing.assert_allclose(together[2], alone[2], rtol=0.005)
