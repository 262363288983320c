"""Budget sigmas and sigma maps against a dense inverse: 3 years and about 1,000 observations."""

from dataclasses import replace

import cases
import numpy as np
import pytest
from scipy import sparse, stats

from parinv import dot_test
from parinv.errors import Interrupted
from parinv.io.checkpoints import Checkpoints
from parinv.job.setup import Setup
from parinv.parallel import Communicator, Partition
from parinv.posterior.settings import BudgetSettings
from parinv.priors.maps import FluxMaps
from parinv.solvers.problem import ForwardOperator
from parinv.solvers.settings import UncertaintySettings
from parinv.solvers.uncertainty import data_space
from parinv.solvers.uncertainty.budgets import budget_covariance
from parinv.solvers.uncertainty.data_space import DataSpace
from parinv.solvers.uncertainty.maps import Deflated, Plain, likeliest_share
from parinv.solvers.uncertainty.probes import posterior_errors

pytestmark = pytest.mark.slow

SERIAL = Communicator()
MU = 1.5


class Dense:
    """With K the whitened matrix, p has the covariance (1 - K' (mu + K K')^-1 K) / mu."""

    def __init__(self, setup, problem):
        self.setup, self.problem = setup, problem
        self.whitened = problem.forward.adjoint(np.diag(problem.errors.weights))
        squares, directions = np.linalg.eigh(self.whitened @ self.whitened.T)
        squares, directions = squares[::-1], directions.T[::-1]
        self.resolved = squares / (MU + squares)
        self.explained = (directions / np.sqrt(MU + squares)[:, None]) @ self.whitened
        period = setup.job.period
        months = period.means(period.steps("month"))
        self.view = FluxMaps(setup.prior, months, Partition.even(months.shape[0], SERIAL))
        parts = np.array_split(self.explained, 20)
        reduction = sum(np.sum(self.view.apply(part) ** 2, axis=0) for part in parts) / MU
        self.sigma = np.sqrt(self.view.prior_variance - reduction)
        self.uncertain = self.sigma > 0

    def space(self, memory=1e9):
        return DataSpace(self.problem, memory, 4000)

    def gradients(self, budgets):
        """Return each budget's gradient, from its weights of every day and cell."""
        days = sparse.eye_array(self.setup.job.period.days, format="csr")
        cells = sparse.eye_array(self.setup.job.grid.size, format="csr")
        rows = []
        for name in budgets.components:
            view = self.setup.prior.view(days, cells, None if name == "total" else [name])
            for time in budgets.time.toarray():
                rows += list(
                    view.adjoint(
                        time[:, None]
                        * budgets.spaces.get(name, budgets.spaces["initial"]).toarray()[:, None]
                    )
                )
        return np.array(rows)


@pytest.fixture(scope="module")
def dense(small_job):
    sites = ["BRW", "HUN", "LEF", "MLO", "SMO", "CGO", "SPO"]
    grid = {"nlon": 24, "nlat": 18}
    job = small_job(
        period__end="2014-01-01",
        observations__sites=sites,
        prior__mu=MU,
        grid=grid,
        transport__level=2,
    )
    setup = Setup(job, SERIAL)
    linear = setup.linearise(job.path.parent / "store")
    return Dense(setup, linear.problem(setup.observations()[0], setup.job.settings.observations))


@pytest.fixture(scope="module")
def annual(dense):
    budgets = dense.setup.budgets(BudgetSettings(periods=["year", "2012-2013"]))
    return budgets, dense.gradients(budgets)


@pytest.mark.parametrize(("tolerance", "memory"), [(0.005, 1e9), (0.005, 0), (1e-6, 2e6)])
def test_budget_covariances_match_the_dense_inverse(dense, annual, tolerance, memory):
    budgets, gradients = annual
    found = budget_covariance(budgets, dense.space(memory), tolerance)
    seen = gradients @ dense.explained.T
    prior = gradients @ gradients.T / MU
    posterior = prior - seen @ seen.T / MU
    np.testing.assert_allclose(found.prior_variance.ravel(), np.diag(prior), rtol=1e-10, atol=1e-20)
    chosen = np.ix_(found.uncertain, found.uncertain)
    np.testing.assert_allclose(found.prior, prior[chosen], atol=1e-9)
    sigma = np.sqrt(np.diag(posterior[chosen]))
    excess = np.sqrt(found.posterior_variance.flat[found.uncertain]) / sigma - 1
    assert -1e-9 < excess.min() <= excess.max() <= tolerance
    assert (
        np.abs((found.posterior - posterior[chosen]) / np.outer(sigma, sigma)).max()
        < 2.1 * tolerance
    )
    np.testing.assert_allclose(
        np.diag(found.posterior), found.posterior_variance.flat[found.uncertain]
    )
    assert not found.posterior_variance[budgets.components.index("fossil")].any()


@pytest.mark.parametrize(("weight", "spoilt"), [(1, 0), (10, 0), (1, 2e-4)])
def test_rough_products_keep_the_tolerance(dense, annual, monkeypatch, weight, spoilt):
    """Data of more `weight` make variances sharp. Products may be `spoilt` beyond rounding."""
    budgets, gradients = annual
    mu, kinds, covariance = MU / weight**2, set(), ForwardOperator.covariance

    def watched(self, block):
        kinds.add(block.dtype.name)
        return covariance(self, block) * (1 - spoilt * (block.dtype == np.float32))

    monkeypatch.setattr(data_space, "_ROUGH_FROM", 0)
    monkeypatch.setattr(ForwardOperator, "covariance", watched)
    found = budget_covariance(budgets, DataSpace(replace(dense.problem, mu=mu), 1e9, 4000), 0.005)
    assert kinds == {"float32", "float64"}
    gradients = gradients[found.uncertain]
    seen = dense.whitened @ gradients.T
    signal = dense.whitened @ dense.whitened.T
    reduction = np.sum(seen * np.linalg.solve(mu * np.eye(len(signal)) + signal, seen), axis=0)
    exact = (np.sum(gradients**2, axis=1) - reduction) / mu
    excess = np.sqrt(found.posterior_variance.flat[found.uncertain] / exact) - 1
    assert -0.03 * 0.005 < excess.min() <= excess.max() <= 0.005


def test_a_launch_without_rough_products_does_not_go_on_from_them(
    dense, annual, monkeypatch, tmp_path
):
    gradients, covariance = annual[1][annual[1].any(axis=1)][:3], ForwardOperator.covariance
    gradients = np.vstack([gradients, 0 * gradients[0]])
    seen, squares = gradients @ dense.whitened.T, np.sum(gradients**2, axis=1)
    exact = (squares - np.sum((gradients @ dense.explained.T) ** 2, axis=1)) / MU

    def spoilt(self, block):
        return covariance(self, block) * (1 - 1e-3 * (block.dtype == np.float32))

    def variances(rough_from, stop):
        monkeypatch.setattr(data_space, "_ROUGH_FROM", rough_from)
        saved = Checkpoints(SERIAL, tmp_path, stopping=lambda: stop)
        space = DataSpace(dense.problem, 1e9, 4000, saved)
        return space.solve_for_variances(seen.copy(), squares, 0.001, "some")[0]

    monkeypatch.setattr(ForwardOperator, "covariance", spoilt)
    with pytest.raises(Interrupted):
        variances(0, True)
    for rough_from in (np.inf, 0):
        np.testing.assert_allclose(np.sqrt(variances(rough_from, False)), np.sqrt(exact), 0.001)


def test_the_truth_is_within_one_sigma_68_percent_of_the_time(dense, annual):
    budgets, gradients = annual
    space, prior, draws = dense.space(), dense.setup.prior, 400
    found = budget_covariance(budgets, space, 0.005)
    truths = np.array([prior.draw(seed) for seed in range(draws)])
    noise = np.random.default_rng(0).normal(size=(draws, len(dense.whitened)))
    solved, _ = space.solve(truths @ dense.whitened.T + noise, lambda *_: 0.01, "twins")
    errors = (solved @ dense.whitened - truths) @ gradients[found.uncertain].T
    inside = np.abs(errors) < np.sqrt(found.posterior_variance.flat[found.uncertain])
    by_draw = inside.mean(axis=1)
    assert by_draw.mean() == pytest.approx(0.6827, abs=3 * stats.sem(by_draw))
    assert np.abs(inside.mean(axis=0) - 0.6827).max() < 4 * np.sqrt(0.6827 * 0.3173 / draws)


def test_the_prior_variance_of_maps_is_exact_for_every_kind_of_component():
    prior = cases.prior(SERIAL, mu=2, components=cases.EXTRA_COMPONENTS)
    months = cases.PERIOD.means(cases.PERIOD.steps("month"))
    view = FluxMaps(prior, months, Partition.even(months.shape[0], SERIAL))
    assert dot_test(view) < 1e-13
    picks = np.random.default_rng(0).choice(np.flatnonzero(view.prior_variance), 60)
    units = np.zeros((60, *view.prior_variance.shape))
    units.reshape(60, -1)[np.arange(60), picks] = 1
    np.testing.assert_allclose(
        view.prior_variance.flat[picks], np.sum(view.adjoint(units) ** 2, axis=1) / 2
    )


@pytest.fixture(scope="module")
def deflated(dense):
    estimator = Deflated(dense.view, dense.space(), seed=0)
    estimator.start(100)
    estimator.run(UncertaintySettings(probes=100))
    return estimator


def test_deflated_maps_match_the_dense_inverse(dense, deflated):
    assert deflated.variance()[0][dense.uncertain].min() > 0
    sigma, error = deflated.sigma()
    for component in range(len(sigma)):
        chosen = dense.uncertain[component]
        relative = np.abs(sigma[component][chosen] / dense.sigma[component][chosen] - 1)
        assert np.median(relative) <= 0.005
        assert np.percentile(relative, 99) <= 0.08
    scores = (sigma - dense.sigma)[dense.uncertain] / error[dense.uncertain]
    assert 0.85 < scores.std() < 1.15
    assert abs(scores.mean()) < 0.25
    value, standard_error = deflated.signal()
    assert value == pytest.approx(dense.resolved.sum(), abs=3 * standard_error)
    assert standard_error < 0.01 * value


def test_the_eigenvectors_are_the_leading_ones(dense, deflated):
    values = np.sort(1 / np.sum(deflated.vectors**2, axis=1))[::-1]
    exact = MU / (1 - dense.resolved[:100])
    np.testing.assert_allclose(values[:50], exact[:50], rtol=1e-3)
    np.testing.assert_allclose(values, exact, rtol=0.2)


def test_probes_stop_at_a_tolerance(dense):
    estimator = Deflated(dense.view, dense.space(), seed=1)
    estimator.start(20)
    estimator.run(UncertaintySettings(probes=5000, map_tolerance=0.05))
    assert estimator.probes <= 100
    relative = (
        np.abs(estimator.sigma()[0] - dense.sigma)[dense.uncertain] / dense.sigma[dense.uncertain]
    )
    assert np.percentile(relative, 90) < 0.05


def test_strong_data_never_make_a_variance_negative(dense):
    errors = dense.problem.errors
    sharper = replace(errors.model, sigma=errors.model.sigma / 100)
    strong = replace(dense.problem, errors=replace(errors, model=sharper))
    estimator = Deflated(dense.view, DataSpace(strong, 1e9, 4000), seed=0)
    estimator.start(0)
    estimator.run(UncertaintySettings(probes=8))
    naive = dense.view.prior_variance - estimator.maps[2] / 8
    assert naive.min() < 0
    assert estimator.variance()[0][dense.uncertain].min() > 0


def test_the_likeliest_share_maximises_the_likelihood():
    first, second = np.array([[0.02, 0.5, 1.1, 0.3], [1.3, 0.4, 1e-4, 0.7]])
    grid = np.linspace(0, 1, 400_001)[1:-1, None]
    cost = np.log(grid * (1 - grid)) + first / grid + second / (1 - grid)
    np.testing.assert_allclose(
        likeliest_share(first, second), grid[cost.argmin(axis=0), 0], atol=5e-6
    )


def test_the_plain_estimator_is_unbiased_and_much_noisier(dense, deflated):
    plain = Plain(dense.view, dense.space(), seed=0)
    plain.run(UncertaintySettings(probes=40))
    variance, error = (part[dense.uncertain] for part in plain.variance())
    scores = (variance - dense.sigma[dense.uncertain] ** 2) / error
    assert abs(scores.mean()) < 0.1
    assert 0.9 < scores.std() < 1.15
    assert np.median(error / deflated.variance()[1][dense.uncertain]) > 10
    assert np.array_equal(np.isnan(plain.sigma()[0][dense.uncertain]), variance < 0)
    assert (variance < 0).any()


def test_posterior_samples_have_the_posterior_covariance(dense, annual):
    budgets, gradients = annual
    space = dense.space()
    found = budget_covariance(budgets, space, 0.005)
    errors = np.array(
        [gradients[found.uncertain] @ error for error in posterior_errors(space, 0, 150)]
    )
    ratios = np.mean(errors**2, axis=0) / np.diag(found.posterior)
    assert np.abs(ratios - 1).max() < 4 * np.sqrt(2 / 150)
