"""Each rank's memory for soundings, from reading their files to writing the fit."""

import json
from datetime import date, timedelta

import parinv

from .runs import Runner, table
from .tracks import write_tracks

_START, _DAYS, _FEW = date(2015, 2, 1), 100, 3200


def table_memory(
    runner: Runner, soundings: int = 1_000_000, counts: tuple[int, ...] = (1, 2, 4, 8)
) -> str:
    """A run on a few soundings comes first, so that the others' memory is what is added to it."""
    folder = runner.folder / "table"
    if not folder.exists():
        parinv.init_demo(folder)
        write_tracks(folder / "few", _START, _DAYS, _FEW)
        write_tracks(folder / "many", _START, _DAYS, soundings)
    land = {
        "budget": "land",
        "shape": {"kind": "flat", "surface": "land", "value": 1e-6},
        "time": {"kind": "intervals", "step": "month"},
        "space": {"zonal_km": 2000, "meridional_km": 1000},
    }
    keys = {
        "period": {"start": str(_START), "end": str(_START + timedelta(_DAYS))},
        "observations": {"network": False, "errors": "independent"},
        "prior": {"preset": "none", "components": {"land": land}},
        "grid": {"nlon": 24, "nlat": 18},
        "transport.online": True,
        "solver.iterations": 3,
        "solver.coarse_size": 0,
        "uncertainty": {"budgets": False, "maps": False},
        "output": {"fit": "netcdf", "flux": "month", "report": False},
    }
    found = {
        ranks: runner.script(f"table-{ranks}", "table_ranks", ranks, folder, json.dumps(keys))
        for ranks in counts
    }
    alone = found[1]["added"][0]
    rows = [
        [
            ranks,
            f"{each['added'][0] / 1e6:.0f}",
            f"{max(each['added']) / 1e6:.0f}",
            f"1/{alone / max(each['added']):.1f}",
            f"{sum(each['added']) / soundings:.0f}",
            f"{each['chi2']:.6f}",
        ]
        for ranks, each in found.items()
    ]
    header = ["Ranks", "Rank 0, MB", "Most, MB", "Of one rank's", "Bytes a sounding", "chi2"]
    return (
        f"{table(header, rows)}\n\nOne rank reads these {soundings:,} soundings in "
        f"{found[1]['seconds']['inputs']:.1f} s. Sampling them and the adjoint of that take "
        f"{found[1]['sampling']:.3f} s together."
    )
