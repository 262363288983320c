"""parinv's own CSV and JSON files."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from parinv.arrays import Times
from parinv.errors import InputError
from parinv.io.files import whole_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COUNTS = {"count", "rejected", "solve", "iteration", "number"}


def iso_times(times: Times) -> Any:
    return np.char.add(np.datetime_as_string(times.astype("datetime64[s]")), "Z")


def write_table(
    frame: pd.DataFrame, target: Path | TextIO, digits: str = "%.9g", header: bool = True
) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    frame = frame.copy()
    for name in frame.columns:
        column = frame[name]
        if pd.api.types.is_datetime64_any_dtype(column):
            frame[name] = iso_times(column.to_numpy(dtype="datetime64[s]"))
        elif pd.api.types.is_string_dtype(column):
            frame[name] = column.mask(column.str.startswith(_FORMULA_STARTS), "'" + column)
    with whole_file(target) if isinstance(target, Path) else nullcontext(target) as place:
        frame.to_csv(place, index=False, header=header, float_format=digits, lineterminator="\n")


def read_table(path: Path, dates: Sequence[str] = ()) -> pd.DataFrame:
    """Read what `write_table` wrote."""
    text = dict.fromkeys(("site", "region", "component", "table", "name", "part"), str)
    try:
        frame = pd.read_csv(
            path, parse_dates=list(dates), dtype=text, keep_default_na=False, na_values=""
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Restore it, or run the job again."
        ) from None
    for name in text.keys() & set(frame.columns):
        escaped = frame[name].str.startswith(
            tuple(f"'{start}" for start in _FORMULA_STARTS), na=False
        )
        frame[name] = frame[name].mask(escaped, frame[name].str[1:])
    # A column of measures may happen to hold only whole numbers.
    return frame.astype(dict.fromkeys(set(frame.select_dtypes("integer")) - _COUNTS, float))


def write_json(content: dict[str, Any], path: Path) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
