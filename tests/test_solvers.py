from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pytest
from cases import solve, solver

from parinv import InputError, dot_test
from parinv.job.setup import Setup
from parinv.observations.errors.base import FittedErrors, IndependentErrors
from parinv.parallel import Communicator
from parinv.solvers import petsc
from parinv.solvers.block_cg import BlockCG
from parinv.solvers.coarse import coarse_space
from parinv.solvers.diagnostics import Monitor, Recorder
from parinv.solvers.preconditioner import LEAST_STIFFNESS, preconditioner_of
from parinv.solvers.settings import SolverSettings
from parinv.solvers.systems import ObservationSystem, ParameterSystem

needs_petsc = pytest.mark.skipif(not petsc.petsc_installed(), reason="petsc4py is not installed")
SOLVERS = [
    {"engine": "builtin", "space": "observations"},
    {"engine": "builtin", "space": "parameters"},
    pytest.param({"engine": "petsc", "space": "observations"}, marks=needs_petsc),
    pytest.param({"engine": "petsc", "space": "parameters"}, marks=needs_petsc),
    pytest.param({"engine": "petsc", "method": "lbfgs"}, marks=needs_petsc),
]
SHORT_MEMORY = [
    {"method": method, "space": space}
    for method in ("popular", "dr89")
    for space in ("observations", "parameters")
]
PRECONDITIONED = [{"engine": "builtin"}, pytest.param({"engine": "petsc"}, marks=needs_petsc)]


class Dense:
    """The problem as matrices, solved by LAPACK."""

    def __init__(self, problem):
        self.problem = problem
        self.whitened = problem.forward.adjoint(np.diag(problem.errors.weights))
        self.data = problem.errors.weights * problem.mismatch
        self.inner = self.whitened @ self.whitened.T + problem.mu * np.eye(len(self.data))
        self.mean = self.whitened.T @ np.linalg.solve(self.inner, self.data)
        self.cost = problem.mu * self.data @ np.linalg.solve(self.inner, self.data) / 2

    def sigmas_from_mean(self, parameters):
        """Return the worst error of any functional, in its posterior sigmas."""
        error = parameters - self.mean
        return np.sqrt(self.problem.mu * error @ error + np.sum((self.whitened @ error) ** 2))


def errors_of(weights):
    return FittedErrors(IndependentErrors(1 / weights[weights > 0], Communicator()), weights > 0)


@pytest.fixture(scope="module")
def dense(small_job):
    job = small_job(prior__mu=2.5, observations__validate=["CGO"])
    setup = Setup(job, Communicator())
    linear = setup.linearise(job.path.parent / "store")
    return Dense(linear.problem(setup.observations()[0], setup.job.settings.observations))


def test_the_response_passes_the_dot_test(dense):
    assert dot_test(dense.problem.forward) < 1e-13


def test_the_dot_test_sees_a_wrong_adjoint():
    class Skewed:
        input_shape = (50,)

        def apply(self, block):
            return np.cumsum(block, axis=1)

        adjoint = apply

    assert dot_test(Skewed()) > 0.1


@pytest.mark.parametrize("keys", SOLVERS + SHORT_MEMORY + PRECONDITIONED, ids=str)
@pytest.mark.parametrize("bound", [0.05, 1e-6])
def test_every_solver_matches_the_dense_solve_within_its_bound(dense, keys, bound):
    solution = solve(dense.problem, SolverSettings(bound=bound, **keys))
    assert dense.sigmas_from_mean(solution.mean) <= solution.diagnostics.bound <= bound
    assert solution.diagnostics.cost == pytest.approx(dense.cost, abs=bound**2 + 1e-7)
    assert solution.diagnostics.history[-1]["cost"] == pytest.approx(
        solution.diagnostics.cost, abs=1e-5
    )


@pytest.mark.parametrize("keys", SOLVERS + SHORT_MEMORY, ids=str)
def test_iterates_are_those_of_the_krylov_space(dense, keys):
    whitened, mu = dense.whitened, dense.problem.mu
    basis = (whitened.T @ dense.data)[None]
    for _ in range(4):
        basis = np.linalg.qr(np.vstack([basis, basis[-1] @ whitened.T @ whitened]).T)[0].T
    seen = whitened @ basis.T
    expected = np.linalg.solve(seen.T @ seen + mu * np.eye(5), seen.T @ dense.data) @ basis
    solution = solve(dense.problem, SolverSettings(iterations=5, **keys))
    assert solution.diagnostics.iterations == 5
    np.testing.assert_allclose(solution.mean, expected, atol=1e-7)


@pytest.mark.parametrize("keys", SOLVERS[:4], ids=str)
def test_diagnostics(dense, keys):
    watched = np.random.default_rng(0).normal(size=len(dense.mean))
    solution = solve(
        dense.problem, SolverSettings(**keys), monitor=Monitor(watched=[("watched", watched)])
    )
    history = {
        key: np.array([row[key] for row in solution.diagnostics.history])
        for key in solution.diagnostics.history[0]
    }
    first = dense.whitened.T @ dense.data
    assert history["cost"][0] == pytest.approx(dense.data @ dense.data / 2)
    assert np.all(np.diff(history["cost"]) < 0)
    assert history["bound"][0] == pytest.approx(np.linalg.norm(first) / np.sqrt(2.5))
    np.testing.assert_allclose(
        history["residual_index"], (history["bound"] / history["bound"][0]) ** 2
    )
    expected = np.sum((dense.whitened @ first) ** 2) / (first @ first)
    assert history["null_space_index"][1] == pytest.approx(expected)
    assert np.nanmax(history["conjugacy_index"]) < 1e-4
    assert np.nanmax(history["symmetry_index"]) < 1e-5
    assert history["watched"][-1] == pytest.approx(watched @ solution.mean)


@pytest.mark.slow
@pytest.mark.parametrize("keys", SOLVERS, ids=str)
def test_other_values_of_mu_reuse_the_directions_and_meet_the_bound(dense, keys):
    settings = SolverSettings(**keys)
    first, extra = solve(dense.problem, settings), {}
    for mu in (0.1, 10.0):
        solution = solver(settings).solve_for_mu(first, mu)
        exact = Dense(replace(dense.problem, mu=mu))
        assert exact.sigmas_from_mean(solution.mean) <= solution.diagnostics.bound <= 0.05
        extra[mu] = solution.diagnostics.iterations
        assert extra[mu] < solve(exact.problem, settings).diagnostics.iterations
    assert extra[10.0] == 0 < extra[0.1]


@pytest.mark.slow
@pytest.mark.parametrize("keys", SOLVERS + PRECONDITIONED, ids=str)
def test_an_unreachable_bound_ends_and_says_so(dense, keys):
    solution = solve(dense.problem, SolverSettings(bound=1e-30, **keys))
    assert 1e-30 < solution.diagnostics.bound < 1e-7
    assert solution.diagnostics.iterations < 500


@pytest.mark.parametrize("kind", [ParameterSystem, ObservationSystem])
def test_block_cg_solves_dependent_right_sides_together(dense, kind):
    system, whitened = kind(dense.problem), dense.whitened
    data = np.random.default_rng(0).normal(size=(6, len(dense.data))) * (
        dense.problem.errors.weights > 0
    )
    data[4], data[5] = data[0] - 2 * data[1], 0
    pairs = np.hstack([data @ whitened @ whitened.T, data]) / 2
    block = BlockCG(lambda steps: system.hessian(steps)[0], Communicator(), system.to_step)
    steps, _ = block.solve(
        data @ whitened if kind is ParameterSystem else pairs, lambda *_: 1e-6, 99
    )
    found = [system.evaluate(step).parameters for step in steps]
    np.testing.assert_allclose(found, np.linalg.solve(dense.inner, data.T).T @ whitened, atol=1e-6)


def test_coarse_responses_are_those_of_orthonormal_parameters(dense):
    response = dense.problem.forward
    products = coarse_space(dense.problem, 1.0, 60).products
    inputs = np.einsum(
        "tc,cx->ctx", products.times[:, products.time_of], products.patterns[products.pattern_of]
    )
    expected = response.transport.apply(np.ascontiguousarray(inputs)).T
    found = np.zeros(expected.shape, np.float32)
    response.transport.add_products(products, found)
    assert found.shape[1] == 60
    assert np.all(np.abs(found - expected).max(axis=0) < 1e-5 * np.abs(expected).max(axis=0))
    # V V' is part of W G G' W only if V is W G times orthonormal columns.
    whitened = dense.problem.errors.weights[:, None] * expected
    assert np.linalg.eigvalsh(dense.whitened @ dense.whitened.T - whitened @ whitened.T)[0] > -1e-4


@pytest.mark.slow
@pytest.mark.parametrize("sharper", [1, 300])
def test_the_preconditioner_lies_below_the_matrix_and_near_it(dense, sharper):
    problem = dense.problem
    fresh = replace(problem.forward, cache={})
    sharp = Dense(
        replace(problem, errors=errors_of(sharper * problem.errors.weights), forward=fresh)
    )
    fewer = Dense(
        replace(
            sharp.problem,
            errors=errors_of(sharp.problem.errors.weights * (np.arange(len(sharp.data)) % 9 > 0)),
            mu=4.0,
        )
    )
    for case in (sharp, fewer):
        inverse = preconditioner_of(case.problem, 4000)(np.eye(len(case.data))) / case.problem.mu
        root = np.linalg.cholesky(case.inner)
        spectrum = np.linalg.eigvalsh(root.T @ inverse @ root)
        assert spectrum[0] > 1 - 1e-6
        assert spectrum[-1] < np.linalg.cond(case.inner) / 100
        assert sharper > 1 or spectrum[-1] < 4 * LEAST_STIFFNESS


@pytest.mark.parametrize("keys", PRECONDITIONED, ids=str)
def test_preconditioning_saves_iterations_also_after_outliers_and_for_other_mu(dense, keys):
    settings = SolverSettings(**keys)
    first = solve(dense.problem, settings)
    assert (
        2 * first.diagnostics.iterations
        < solve(dense.problem, SolverSettings(coarse_size=0)).diagnostics.iterations
    )
    short = solve(dense.problem, SolverSettings(iterations=3, **keys))
    assert short.diagnostics.history[-1]["cost"] == pytest.approx(short.diagnostics.cost)
    assert dense.sigmas_from_mean(short.mean) <= short.diagnostics.bound
    weights = dense.problem.errors.weights * (np.arange(len(dense.data)) % 150 > 0)
    screened = Dense(replace(dense.problem, errors=errors_of(weights)))
    second = solve(screened.problem, settings, near=first)
    assert screened.sigmas_from_mean(second.mean) <= second.diagnostics.bound <= 0.05
    assert second.diagnostics.iterations < solve(screened.problem, settings).diagnostics.iterations
    other = solver(settings).solve_for_mu(first, 0.1)
    exact = Dense(replace(dense.problem, mu=0.1))
    assert exact.sigmas_from_mean(other.mean) <= other.diagnostics.bound <= 0.05


@pytest.mark.parametrize(("capacity", "share"), [(0, 1), (np.inf, 0.6)])
def test_the_radau_bound_holds_at_every_iteration_and_beats_the_residual(capacity, share):
    generator = np.random.default_rng(0)
    turn = np.linalg.qr(generator.normal(size=(300, 300)))[0]
    matrix = turn * (2 * np.geomspace(1, 40, 300)) @ turn.T
    solver, checked = BlockCG(lambda steps: steps @ matrix, Communicator(), capacity=capacity), []

    def monitor(_, residuals):
        errors = 2 * np.einsum("kn,nk->k", residuals, np.linalg.solve(matrix, residuals.T))
        checked.append([errors, solver.norms**2, np.sum(residuals**2, axis=1)])

    solver.solve(generator.normal(size=(3, 300)), lambda *_: 1e-9, 12, monitor, least=2.0)
    errors, bounds, squares = np.transpose(checked, (1, 0, 2))
    assert (
        len(errors) == 12 and np.all(errors <= bounds) and np.all(bounds[2:] < share * squares[2:])
    )


@needs_petsc
def test_petsc_options_are_passed_through_and_then_forgotten(dense, capfd):
    bare = partial(SolverSettings, coarse_size=0)
    kept = solve(dense.problem, bare())
    plain = solve(dense.problem, bare(petsc_options="-ksp_type cg -ksp_view"))
    assert "type: cg" in capfd.readouterr().out
    assert plain.diagnostics.iterations > 1.3 * kept.diagnostics.iterations
    assert dense.sigmas_from_mean(plain.mean) <= 0.05
    assert solve(dense.problem, bare()).diagnostics.iterations == kept.diagnostics.iterations
    options = "-tao_ls_type more-thuente -tao_view"
    searched = solve(dense.problem, SolverSettings(method="lbfgs", petsc_options=options))
    assert "more-thuente" in capfd.readouterr().out
    assert dense.sigmas_from_mean(searched.mean) <= 0.05


@needs_petsc
@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.parametrize("during", ["hessian", "note"])
@pytest.mark.parametrize("everywhere", [True, False])
def test_an_error_comes_through_petsc_as_it_is(dense, monkeypatch, method, during, everywhere):
    error, original, calls = InputError("The disk is full."), getattr(Recorder, during), count()

    def failing(*arguments):
        if next(calls) == 2:
            raise Communicator.everywhere(error) if everywhere else error
        return original(*arguments)

    monkeypatch.setattr(Recorder, during, failing)
    with pytest.raises(InputError, match="The disk is full"):
        solve(dense.problem, SolverSettings(method=method, engine="petsc", coarse_size=0))
    assert next(calls) == 3


def test_without_petsc_cg_is_built_in_and_lbfgs_is_refused(monkeypatch):
    monkeypatch.setattr(petsc, "petsc_installed", lambda: False)
    assert solver(SolverSettings()).engine == "builtin"
    with pytest.raises(InputError, match=r"needs PETSc.*'cg'"):
        solver(SolverSettings(method="lbfgs"))
    with pytest.raises(InputError, match="petsc4py is not installed"):
        solver(SolverSettings(engine="petsc"))
