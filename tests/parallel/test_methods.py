"""The smoother, means, GMRFs, footprints and fits give on several ranks what they give on one."""

import cases
import pandas as pd
import pytest

import parinv
from parinv.parallel import Communicator

pytestmark = pytest.mark.mpi
SERIAL = Communicator()
MEANS = {"observations.monthly_means": True, "observations.validate": ["CGO"]}


def job_in(folder, ranks, components, **keys):
    path = ranks.on_root(lambda: parinv.init_demo(folder))
    prior = {"preset": "none", "components": components, "initial_sigma_ppm": 2}
    keys = {"prior": prior, "period.end": "2011-08-01", "output.flux": "month", **keys}
    return parinv.load_job(path, overrides=cases.SMALL | {"transport.store": "store"} | keys)


def assert_same_files(folder, other):
    assert len(list(other.glob("*.csv"))) >= 1
    for path in set(other.glob("*.csv")) - {other / "convergence.csv"}:
        tables = pd.read_csv(folder / path.name), pd.read_csv(path)
        pd.testing.assert_frame_equal(*tables, atol=1e-4, rtol=1e-3, obj=path.name)
    for path in other.glob("*.nc"):
        cases.assert_same_variables(folder / path.name, path)


@pytest.mark.parametrize("keys", [MEANS, {"transport.online": True, "period.end": "2011-04-01"}])
def test_a_smoother_run_is_continued_on_other_ranks(ranks, shared_folder, keys):
    components = cases.FIELD_COMPONENTS | cases.TREND_COMPONENTS
    components["land"] = {**cases.GMRF_COMPONENTS["land"], "time": cases.MONTHS}
    keys = keys | {"solver": {"method": "smoother", "lag": 2}, "transport.share_rows": False}
    keys |= {"uncertainty": {"maps": True, "samples": 1}}
    job = job_in(shared_folder, ranks, components, **keys)
    ranks.on_root(lambda: parinv.run(job, shared_folder / "alone", comm=SERIAL))
    parinv.run(job, shared_folder / "together", comm=ranks.mpi)
    again = job.changed({"solver.continue_from": "alone"})
    parinv.run(again, shared_folder / "continued", comm=ranks.mpi)
    for name in ("together", "continued") * ranks.is_root:
        assert_same_files(shared_folder / name, shared_folder / "alone")


def test_a_term_that_the_smoother_cannot_fix_is_one_error(ranks, shared_folder):
    keys = {"solver": {"method": "smoother", "lag": 1}, "observations.sites": ["SPO"], **MEANS}
    job = job_in(shared_folder, ranks, cases.FIELD_COMPONENTS | cases.MONTHLY_MEANS, **keys)
    with pytest.raises(parinv.InputError, match="cannot be determined"):
        parinv.run(job, shared_folder / "run", comm=ranks.mpi)


def test_a_gmrf_on_means_and_its_footprint(ranks, shared_folder):
    keys = {"solver.bound": 1e-5, "uncertainty": {"budget_tolerance": 1e-5, "samples": 1}, **MEANS}
    job = job_in(shared_folder, ranks, cases.GMRF_COMPONENTS, **keys)
    for name, comm in {"together": ranks, "alone": SERIAL}.items():
        if comm is ranks or ranks.is_root:
            parinv.run(job, shared_folder / name, comm=comm)
            parinv.footprint(shared_folder / name, "HUN", shared_folder / f"{name}-map", comm=comm)
    for suffix in ("", "-map") * ranks.is_root:
        assert_same_files(shared_folder / f"together{suffix}", shared_folder / f"alone{suffix}")


@pytest.mark.parametrize(
    "keys",
    [{"method": "exact"}, {"method": "stochastic"}, {"criterion": "gcv", "parameters": "land"}],
    ids=str,
)
def test_fits(ranks, shared_folder, keys):
    components = {"land": cases.GMRF_COMPONENTS["land"], "ocean": cases.FIELD_COMPONENTS["ocean"]}
    components["trend"] = cases.TREND_COMPONENTS["ocean_pattern"]
    parameters = ["land", "prior.components.land.time.ar1", "observations.sigma_scale"]
    keys = {"parameters": parameters, "tolerance": 0.02, "probes": 8, **keys}
    job = job_in(shared_folder, ranks, components, tune=keys)
    together = parinv.tune(job, shared_folder / "together", comm=ranks.mpi)
    if ranks.is_root:
        alone = parinv.tune(job, shared_folder / "alone", comm=SERIAL)
        errors = alone.standard_error.fillna(alone.value.abs() / 5)
        assert ((together.value - alone.value).abs() < 0.05 * errors).all()
        found = parinv.compare(shared_folder / "together", shared_folder / "alone").log_likelihood
        assert found[0] == pytest.approx(found[1], abs=0.05)
