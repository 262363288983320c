"""Super-observations on line, and the coarse space of kernels and changing shapes."""

from dataclasses import replace
from datetime import date

import cases
import numpy as np
import pytest
from cases import solve, solver
from stiff import Exact, stiff_problem

from parinv.errors import Interrupted
from parinv.geometry.period import Period
from parinv.io.checkpoints import Checkpoints
from parinv.parallel import Communicator
from parinv.parallel.operators import dot_test
from parinv.posterior.settings import BudgetSettings
from parinv.solvers import binned_inverse
from parinv.solvers.diagnostics import Monitor
from parinv.solvers.petsc import petsc_installed
from parinv.solvers.preconditioner import preconditioner_of
from parinv.solvers.settings import SolverSettings
from parinv.solvers.systems import BinnedSystem
from parinv.solvers.uncertainty import binned_space
from parinv.transport.binning import Bins
from parinv.transport.model.atmosphere import THICKNESS, earth
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.idealised import IdealisedWinds
from parinv.transport.online import binned
from parinv.transport.online.operator import OnlineTransport

pytestmark = pytest.mark.slow

ENGINES = ["builtin", *["petsc"] * petsc_installed()]
KINDS = ["cells", "kernels", "trend"]


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    found = {}

    def of(kind, online=True):
        if (kind, online) not in found:
            folder = tmp_path_factory.mktemp(kind)
            found[kind, online] = Exact(*stiff_problem(folder, kind, Communicator(), online))
        return found[kind, online]

    return of


def afresh(problem):
    return replace(problem, forward=replace(problem.forward, cache={}, passes=0))


def test_binned_rows_are_nearly_the_sums_of_the_models():
    """Points, columns and long means, with nothing in the last stage."""
    period, generator = Period(date(2011, 1, 1), date(2011, 4, 1)), np.random.default_rng(0)
    samples = cases.samples(900, Period(date(2011, 1, 1), date(2011, 3, 10)))
    column = np.arange(900) % 3 == 0
    lat = np.where(column, generator.uniform(-80, 80, 900), samples.lat)
    samples = replace(samples, lat=lat, layers=np.outer(column, THICKNESS))
    model = TransportModel(earth(1), IdealisedWinds(), period)
    transport = OnlineTransport.of(model, samples, cases.GRID, Communicator())
    number = np.arange(900) % 45 + 45 * (samples.end // 23).astype(int)
    weights = generator.uniform(0.5, 1, 900) * (np.arange(900) % 7 > 0)
    rows = transport.binned(Bins(number, weights, 135, np.arange(0, 91, 15)))
    waves = np.cos(np.arange(90)[:, None] / 9 + generator.uniform(0, 7, 42))
    flux = 1e5 * waves[None] * generator.normal(size=42)
    expected = np.bincount(number, weights * transport.apply(flux)[0], 135)
    assert np.linalg.norm(rows.apply(flux)[0] - expected) < 0.03 * np.linalg.norm(expected)
    assert dot_test(rows) < 1e-13


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
def test_on_line_it_reaches_the_dense_solution(exact, kind, engine):
    case, settings = exact(kind), SolverSettings(bound=1e-3, engine=engine)
    assert isinstance(solver(settings).system(case.problem), BinnedSystem)
    found = solve(case.problem, settings)
    assert case.distance(found.mean) <= found.diagnostics.bound <= 1e-3


def test_it_takes_a_fraction_of_the_runs(exact):
    runs = []
    for size in (4000, 0):
        problem = afresh(exact("cells").problem)
        solve(problem, SolverSettings(coarse_size=size))
        runs.append(problem.forward.passes)
    assert 3 * runs[0] < runs[1]


def test_the_bound_holds_when_the_rows_are_wrong(exact, monkeypatch):
    """Rows that are too large make the preconditioner's own norm far too small."""
    case, original = exact("kernels"), binned._polynomials
    monkeypatch.setattr(binned, "_polynomials", lambda *sizes: 5 * original(*sizes))
    found = solve(afresh(case.problem), SolverSettings(max_iterations=40, bound=5))
    distance = case.distance(found.mean)
    assert min(row["bound"] for row in found.diagnostics.history) < found.diagnostics.bound
    assert distance <= found.diagnostics.bound


def test_it_serves_a_second_solve_and_other_mu(exact, monkeypatch):
    case, settings = exact("kernels"), SolverSettings(bound=1e-3)
    first = solve(case.problem, settings)
    monkeypatch.setattr(binned_inverse, "choose_bins", None)
    fewer = case.without(np.arange(len(case.problem.mismatch)) % 50 == 7)
    second = solve(fewer.problem, settings, near=first)
    assert fewer.distance(second.mean) <= second.diagnostics.bound <= 1e-3
    assert second.diagnostics.history[0]["bound"] < first.diagnostics.history[0]["bound"] / 5
    other = solver(settings).solve_for_mu(first, 0.3)
    assert case.with_mu(0.3).distance(other.mean) <= other.diagnostics.bound <= 1e-3


@pytest.mark.parametrize("space", ["auto", "observations", "parameters"])
def test_it_goes_on_from_a_checkpoint_of_any_form(exact, tmp_path, space):
    case, polls = exact("cells"), iter(range(4))
    cut = Checkpoints(folder=tmp_path, stopping=lambda: next(polls, None) is None)
    with pytest.raises(Interrupted):
        solve(case.problem, SolverSettings(space=space), monitor=Monitor(cut))
    start = solve(case.problem, SolverSettings(space=space, max_iterations=4)).diagnostics
    found = solve(case.problem, SolverSettings(), monitor=Monitor(Checkpoints(folder=tmp_path)))
    assert found.diagnostics.history[4]["cost"] == pytest.approx(start.cost, rel=1e-6)
    assert case.distance(found.mean) <= found.diagnostics.bound <= 0.05


@pytest.mark.parametrize("online", [True, False])
def test_counted_and_followed_iterates_are_the_plain_ones(exact, online):
    problem = exact("kernels", online).problem
    plain = solve(problem, SolverSettings(iterations=3, coarse_size=0)).diagnostics
    followed = Monitor(follow=lambda _: ({}, np.zeros(1)))
    for found in (
        solve(problem, SolverSettings(iterations=3)),
        solve(problem, SolverSettings(max_iterations=3), monitor=followed),
    ):
        assert found.diagnostics.cost == pytest.approx(plain.cost, rel=1e-8)


def test_an_easy_problem_gets_none(exact):
    problem = afresh(replace(exact("cells").problem, mu=1e4))
    assert not isinstance(solver(SolverSettings()).system(problem), BinnedSystem)
    assert problem.forward.passes == 1


@pytest.mark.parametrize("kind", ["cells", "kernels"])
def test_budgets_on_line_have_the_dense_sigmas(exact, kind):
    case = exact(kind)
    budgets = case.setup.budgets(BudgetSettings(regions=["north", "south"], periods=["mean"]))
    posterior = solver(SolverSettings()).posterior(case.problem, case.mean)
    found = posterior.budget_covariance(budgets)
    gradients = budgets.changes(np.eye(len(case.mean))).reshape(len(case.mean), -1)
    gradients = gradients[:, found.uncertain]
    expected = gradients.T @ case.covariance @ gradients
    sigmas = np.sqrt(np.diag(expected))
    ratios = np.sqrt(found.posterior_variance.flat[found.uncertain]) / sigmas
    assert len(ratios) >= 4 and ratios.min() > 1 - 1e-7 and ratios.max() <= 1.005
    assert np.abs((found.posterior - expected) / np.outer(sigmas, sigmas)).max() < 0.0101
    np.testing.assert_allclose(found.prior, gradients.T @ case.prior @ gradients, atol=1e-9)
    assert not posterior.space.solver.kept


@pytest.mark.parametrize("natural", [True, False])
def test_solves_among_very_many_values_go_through_the_parameters(exact, monkeypatch, natural):
    monkeypatch.setattr(binned_space, "FEWEST_VALUES", 0)
    case = exact("kernels")
    space = solver(SolverSettings()).data_space(case.problem)
    sides = np.array([case.data, case.problem.noise(1)])
    solutions, residuals = space.solve(sides, lambda *_: 1e-3, "test", natural)
    np.testing.assert_allclose(residuals, sides - solutions @ case.inner, atol=1e-7)
    duals = case.problem.mu * np.linalg.solve(case.inner, residuals.T).T if natural else residuals
    assert np.sum(residuals * duals, axis=1).max() <= 1e-6
    assert not space.solver.kept


def test_the_coarse_space_holds_kernels_and_changing_shapes(exact):
    case = exact("kernels", online=False)
    inverse = preconditioner_of(case.problem, 4000)(np.eye(len(case.data))) / case.problem.mu
    root = np.linalg.cholesky(case.inner)
    spectrum = np.linalg.eigvalsh(root.T @ inverse @ root)
    assert spectrum[0] > 1 - 1e-6 and spectrum[-1] < np.linalg.cond(case.inner) / 100
    found, plain = (solve(case.problem, SolverSettings(coarse_size=size)) for size in (4000, 0))
    assert case.distance(found.mean) <= found.diagnostics.bound <= 0.05
    assert 2 * found.diagnostics.iterations < plain.diagnostics.iterations
