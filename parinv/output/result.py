"""Reading a finished run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from parinv.errors import InputError
from parinv.io.files import PathLike
from parinv.io.fit_table import read_fit_table
from parinv.io.tables import read_table

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """A finished run. `summary` is the content of its summary.json."""

    folder: Path
    summary: dict[str, Any]

    def budgets(self) -> pd.DataFrame:
        """Return budgets.csv: a row for each region, component and year, in PgC/yr."""
        return read_table(self.folder / "budgets.csv", ["start", "end"])

    def fit(self) -> pd.DataFrame:
        """Return fit.nc or fit.csv: each observation with its prior and posterior value, in ppm."""
        return read_fit_table(self.folder)

    def flux(self) -> "xarray.Dataset":
        """Return flux.nc: variables such as `land_posterior`, in mol m-2 s-1 to the atmosphere.

        Their dimensions are time and then those of the grid. `cell_area`, in m2, is a coordinate.
        Values are read when they are used, so select before you compute.
        """
        return self._dataset("flux.nc", "Restore it, or run the job again.")

    def sigma(self) -> "xarray.Dataset":
        """Return sigma.nc: maps such as `land_posterior_sd` and `land_reduction`, like `flux()`."""
        return self._dataset("sigma.nc", f"Make it with `parinv maps {self.folder}`.")

    def _dataset(self, name: str, cure: str) -> "xarray.Dataset":
        import xarray  # slow to import, and no run needs it

        try:
            return xarray.open_dataset(self.folder / name, engine="netcdf4", decode_coords="all")
        except OSError as error:
            raise InputError(
                f"{self.folder / name}: cannot be read ({error.strerror}). {cure}"
            ) from None


def open_run(folder: PathLike) -> Result:
    """Return the finished run in `folder`."""
    path = Path(folder) / "summary.json"
    if not path.is_file():
        raise InputError(
            f"{folder}: it holds no finished run. Give the folder of `parinv run --out`."
        )
    summary = read_summary(path, FORMAT_VERSION)
    if not summary.get("finished"):
        raise InputError(
            f"{folder}: its run did not converge. Run the job again, as its error said."
        )
    return Result(Path(folder), summary)


def read_summary(path: Path, newest: int) -> dict[str, Any]:
    try:
        summary = dict(json.loads(path.read_text(encoding="utf-8")))
        version = int(summary["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: cannot be read ({error!r}). Restore it, or run the job again."
        ) from None
    if version > newest:
        raise InputError(
            f"{path}: format version {version} is newer than this parinv reads ({newest}). "
            "Upgrade parinv."
        )
    return summary
