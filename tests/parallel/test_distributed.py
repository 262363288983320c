"""Each rank compares the distributed result with one that it computes alone."""

from functools import partial

import cases
import extensions
import netCDF4
import numpy as np
import pandas as pd
import pytest
from imported_cases import (
    MODEL,
    NAMES,
    Regional,
    band_of,
    dense_posterior,
    plugged_job,
    regional_job,
)
from scipy import sparse

import parinv
from parinv.io.checkpoints import NO_CHECKPOINTS
from parinv.job.setup import Setup
from parinv.parallel import Communicator, Exchange, Partition, Scan
from parinv.solvers.petsc import petsc_installed
from parinv.transport.online.operator import OnlineTransport

pytestmark = pytest.mark.mpi
SERIAL = Communicator()


def test_an_exchange_moves_overlapping_uneven_and_empty_tiles(ranks):
    whole = np.arange(2 * 7 * 5.0).reshape(2, 7, 5)
    have = Partition(np.r_[0, np.linspace(0, 7, ranks.size).astype(int)], ranks.rank).mine
    rows, columns = range(ranks.rank, 6), range(1, 5 - ranks.rank)
    exchange = Exchange((have, range(5)), (rows, columns), ranks)
    exchange.input_shape = (len(have), 5)
    np.testing.assert_array_equal(exchange.apply(whole[:, have]), whole[:, rows][:, :, columns])
    assert parinv.dot_test(exchange, ranks.mpi) < 1e-14


def test_a_scan_gives_each_rank_the_state_that_the_ranks_before_it_leave(ranks):
    generator = np.random.default_rng(0)
    matrices, sources = (
        generator.normal(size=(ranks.size, 4, 4)),
        generator.normal(size=(ranks.size, 2, 4)),
    )
    expected = np.zeros((2, 4))
    for rank in range(ranks.rank):
        expected = expected @ matrices[rank].T + sources[rank]
    scan = Scan(matrices[ranks.rank], ranks)
    scan.input_shape = (4,)
    np.testing.assert_allclose(scan.apply(sources[ranks.rank]), expected, atol=1e-12)
    assert parinv.dot_test(scan, ranks.mpi) < 1e-13


def test_an_input_error_on_one_rank_is_raised_on_all(ranks):
    def work():
        if ranks.rank == ranks.size - 1:
            raise parinv.InputError("the last rank's file")

    with pytest.raises(parinv.InputError, match="last rank"), ranks.abort_on_failure():
        ranks.together(work)


def test_the_flux_model_is_split_and_gives_the_serial_flux(ranks):
    split, alone = (
        cases.prior(comm, components=cases.EXTRA_COMPONENTS) for comm in (ranks, SERIAL)
    )
    assert len(split.draw(3)) < 1.2 * len(alone.draw(3)) / ranks.size
    days = sparse.eye_array(cases.PERIOD.days, format="csr")
    time = days[: 0 if ranks.rank == 1 else 300 + 90 * ranks.rank][40 * ranks.rank :]
    space = sparse.eye_array(cases.GRID.size, format="csr")[::50][:2]
    view = split.view(time, space)
    expected = alone.view(time, space).apply(alone.draw(3)[None])
    block = view.apply(split.draw(3)[None])
    np.testing.assert_allclose(block, expected, rtol=1e-9, atol=1e-20)
    assert parinv.dot_test(view, ranks.mpi) < 1e-13
    np.testing.assert_allclose(
        view.covariance(block.copy()), view.apply(view.adjoint(block)), rtol=1e-9
    )


@pytest.mark.parametrize("count", [1, 2, 120])
def test_transport_gives_the_serial_values_from_the_same_store(ranks, shared_folder, count):
    samples = cases.samples(count)
    jacobian, _, model = cases.jacobian(shared_folder, ranks, samples)
    alone, record, _ = cases.jacobian(shared_folder, SERIAL, samples)
    assert record["reused"]
    own = cases.jacobian(shared_folder / str(ranks.rank), SERIAL, samples)[0]
    np.testing.assert_array_equal(own.near.lines, alone.near.lines)
    online = [OnlineTransport.of(model, samples, cases.GRID, comm) for comm in (ranks, SERIAL)]
    priors = [cases.prior(comm) for comm in (ranks, SERIAL)]
    for pair in ((jacobian, alone), online):
        found = []
        for transport, prior in zip(pair, priors, strict=True):
            folded = transport.on_basis(prior.basis)
            flux = prior.knot_view(folded.time, folded.space).apply(prior.draw(0)[None])
            found.append(prior.communicator.join(folded.apply(flux)))
            assert parinv.dot_test(folded, prior.communicator.mpi) < 1e-12
        np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize(
    "solver",
    [{"engine": "builtin"}, {"engine": "petsc"}, {"space": "parameters"}, {"method": "lbfgs"}],
    ids=str,
)
def test_a_run_gives_the_serial_files(ranks, shared_folder, solver):
    if solver.get("engine") != "builtin" and not petsc_installed():
        pytest.skip("petsc4py is not installed")
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    changes = {"solver": {"bound": 1e-5, **solver}, "observations.outlier_sigma": 2}
    job = parinv.load_job(path, overrides={**cases.SMALL, **changes})
    together = parinv.run(job, shared_folder / "together", comm=ranks.mpi)
    if not ranks.is_root:
        return
    alone = parinv.run(job, shared_folder / "alone", comm=SERIAL)
    assert (together.summary["ranks"], alone.summary["ranks"]) == (ranks.size, 1)
    assert together.summary["observations"]["rejected"] > 0
    pd.testing.assert_frame_equal(together.budgets(), alone.budgets(), atol=1e-4, rtol=0)
    pd.testing.assert_frame_equal(together.fit(), alone.fit(), atol=1e-4, rtol=0)
    with (
        netCDF4.Dataset(together.folder / "flux.nc") as one,
        netCDF4.Dataset(alone.folder / "flux.nc") as other,
    ):
        for name in one.variables:
            np.testing.assert_allclose(one[name][:], other[name][:], atol=1e-11)


@pytest.mark.parametrize(
    "keys",
    [
        {"transport.limiter": True, "solver.method": "popular"},
        {
            "solver.method": "dr89",
            "uncertainty.budgets": True,
            "uncertainty.budget_tolerance": 1e-6,
        },
    ],
    ids=["limited", "linear"],
)
def test_on_line_twins_with_kernels_give_the_serial_files(ranks, shared_folder, keys):
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    changes = {"transport.level": 2, "solver.iterations": 5, "twin.follow": True, **keys}
    job = parinv.load_job(path, overrides={**cases.SMALL, **cases.ONLINE, **changes})
    together = parinv.run(job, shared_folder / "together", comm=ranks.mpi)
    if not ranks.is_root:
        return
    alone = parinv.run(job, shared_folder / "alone", comm=SERIAL)
    pd.testing.assert_frame_equal(together.budgets(), alone.budgets(), atol=1e-4, rtol=0)
    errors = [run.summary["rmse"]["total"]["posterior"] for run in (together, alone)]
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize("method", ["svd", "direct", "cg"])
def test_exact_solvers_and_trends_give_the_serial_files(ranks, shared_folder, method):
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    prior = {"preset": "none", "components": cases.FIELD_COMPONENTS | cases.TREND_COMPONENTS}
    wanted = {"budget_tolerance": 1e-5, "maps": method != "cg", "samples": 1}
    changes = {"prior": prior, "uncertainty": wanted, "solver": {"method": method, "bound": 1e-5}}
    changes |= {"period.end": "2011-05-01", "observations.validate": ["CGO"]}
    job = parinv.load_job(path, overrides=cases.SMALL | changes)
    together = parinv.run(job, shared_folder / "together", comm=ranks.mpi).folder
    if not ranks.is_root:
        return
    alone = parinv.run(job, shared_folder / "alone", comm=SERIAL).folder
    for table in (*alone.glob("[bt]*.csv"), *alone.glob("svd*.csv")):
        found = pd.read_csv(together / table.name)
        pd.testing.assert_frame_equal(found, pd.read_csv(table), atol=1e-4, rtol=1e-4)
    for file in alone.glob("*.nc"):
        cases.assert_same_variables(together / file.name, file)


@pytest.mark.parametrize("method", ["cg", "svd", "representers"])
def test_errors_that_span_the_ranks_give_the_serial_files(
    ranks, shared_folder, method, monkeypatch
):
    extensions.register(monkeypatch)
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    changes = {"period.end": "2011-07-01", "solver": {"method": method, "bound": 1e-5}}
    changes |= {"observations.errors": "by-site", "observations.outlier_sigma": 2}
    changes |= {"uncertainty": {"budget_tolerance": 1e-5, "maps": False}}
    job = parinv.load_job(path, overrides=cases.SMALL | changes)
    together = parinv.run(job, shared_folder / "together", comm=ranks.mpi)
    if ranks.is_root:
        alone = parinv.run(job, shared_folder / "alone", comm=SERIAL)
        assert alone.summary["observations"]["rejected"] > 0
        pd.testing.assert_frame_equal(together.budgets(), alone.budgets(), atol=1e-4, rtol=0)


def test_sigmas_maps_and_samples_do_not_depend_on_the_ranks(ranks, shared_folder):
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    uncertainty = {"maps": True, "eigenvectors": 20, "probes": 10, "samples": 2, "map_step": "year"}
    changes = {"uncertainty": {**uncertainty, "budget_tolerance": 1e-5}, "solver.bound": 1e-5}
    job = parinv.load_job(path, overrides={**cases.SMALL, **changes})
    together, alone = shared_folder / "together", shared_folder / "alone"
    parinv.run(job, together, comm=ranks.mpi)
    ranks.on_root(lambda: parinv.run(job, alone, comm=SERIAL))
    # Each is extended on the other's rank count.
    more = {"uncertainty.probes": 20}
    parinv.maps(alone, overrides=more, comm=ranks.mpi)
    split = parinv.budget(alone, periods=["seasonal"], comm=ranks.mpi)
    if not ranks.is_root:
        return
    parinv.maps(together, overrides=more, comm=SERIAL)
    whole = parinv.budget(together, periods=["seasonal"], comm=SERIAL)
    pd.testing.assert_frame_equal(split, whole, atol=1e-4, rtol=0)
    for name in ("sigma.nc", "samples.nc", "covariance.nc"):
        cases.assert_same_variables(together / name, alone / name)


@pytest.mark.parametrize("kind", ["dense", "sparse", "tail", "one row", "plug-in"])
def test_other_transports_give_the_dense_solve(ranks, shared_folder, kind):
    case = Regional()
    band, mixed = band_of(case, 3)
    thinned = case.flat * (np.arange(case.flat.size).reshape(60, -1) % 7 == 0)
    matrix = {"sparse": thinned, "tail": mixed}.get(kind, case.flat)
    rows = slice(40, 41) if kind == "one row" else slice(None)

    def prepare():
        if kind == "plug-in":
            return plugged_job(case, shared_folder)
        keys = {"band": True, "tail": True} if kind == "tail" else {"start": "2011-01-01"}
        keys |= {
            "rows": case.rows[rows],
            "units": "ppm/(PgC/yr)",
            "regions": NAMES,
            "step": "month",
        }
        given = band if kind == "tail" else matrix[rows]
        parinv.import_jacobian(given, shared_folder / "jacobian", **keys)
        return regional_job(case, shared_folder)

    result = parinv.run(ranks.on_root(prepare), shared_folder / "run")
    mean, covariance = dense_posterior(
        matrix[rows], case.mismatch[rows], case.sigma[rows], case.prior, case.spread
    )
    found = result.budgets().query("region == 'domain' and component == 'total'")
    picks = np.kron(case.annual, np.ones(3))
    np.testing.assert_allclose(found.posterior, picks @ mean, atol=1e-5)
    np.testing.assert_allclose(
        found.posterior_sd**2, np.diag(picks @ covariance @ picks.T), rtol=1e-4
    )


def test_a_plug_in_that_fails_during_the_solve_is_one_error_on_all_ranks(ranks, shared_folder):
    job = ranks.on_root(lambda: plugged_job(Regional(), shared_folder))
    failing = MODEL.replace(
        "flux):",
        "flux):\n        self.n = getattr(self, 'n', 0) + 1\n        assert self.n < 14",
    )
    ranks.on_root(lambda: (shared_folder / "model.py").write_text(failing))
    with pytest.raises(parinv.InputError, match="failed in forward"):
        parinv.run(job, shared_folder / "run")


def test_a_short_run_of_the_full_model_sends_nothing_at_its_steps(
    ranks, shared_folder, monkeypatch
):
    path = ranks.on_root(lambda: parinv.init_demo(shared_folder))
    job, found, trades = parinv.load_job(path, overrides=cases.SMALL), [], []
    monkeypatch.setattr("parinv.transport.online.domain.FEWEST_CELLS", 8)
    trade = Communicator.trade
    monkeypatch.setattr(Communicator, "trade", lambda *given: trades.append(1) or trade(*given))
    for communicator in (SERIAL, ranks):
        setup = Setup(job, communicator)
        trades.clear()
        flux = partial(lambda prior, full: prior.mean(full.time, full.space)[None], setup.prior)
        found.append(setup.backend.run(flux, NO_CHECKPOINTS))
    assert len(trades) < 10 < job.period.days
    np.testing.assert_allclose(*found, rtol=1e-12)
