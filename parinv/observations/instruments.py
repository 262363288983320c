"""Which network, instrument or mode each value is from. Errors that last give each an offset."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parinv.errors import InputError, suggest
from parinv.io.files import find_files
from parinv.observations.columns import numbered
from parinv.observations.record import Record
from parinv.observations.settings import ObservationSettings
from parinv.observations.table import Observations


@dataclass(frozen=True)
class NamedNetworks:
    """The job's `observations.networks`, with their globs resolved."""

    files: dict[str, set[Path]]
    sites: dict[str, tuple[str, ...]]

    @classmethod
    def of(
        cls,
        settings: ObservationSettings,
        base: Path,
        paths: Sequence[Path],
        codes: Collection[str],
    ) -> "NamedNetworks":
        """`paths` and `codes` are all the files and sites that the job could use."""
        known, files = {path.resolve(): path for path in paths}, {}
        for name, network in settings.networks.items():
            key = f"observations.networks.{name}"
            for code in (code for code in network.sites if code not in codes):
                raise InputError(f"{key}.sites: there is no site '{code}'. {suggest(code, codes)}")
            if network.files:
                # A twin's network takes the place of the files, so that none can match.
                found = find_files(network.files, base) if paths else []
                files[name] = {known[at] for path in found if (at := path.resolve()) in known}
                if paths and not files[name]:
                    raise InputError(
                        f"{key}.files: {found[0]} is not in observations.files. Add it there, or "
                        "remove this network."
                    )
        return cls(files, {name: network.sites for name, network in settings.networks.items()})

    def name_of(self, code: str, path: Path | None = None, column: bool = False) -> str:
        """Return the name for a site's values in one file, or nothing if the job gives none.

        Files and sites together come first, then files, then sites. Columns go only by their file.
        """
        ranks = {
            name: (name in self.files, bool(sites))
            for name, sites in self.sites.items()
            if (path in self.files[name] if name in self.files else not column)
            and (code in sites or not sites)
        }
        first, *others = [name for name in ranks if ranks[name] == max(ranks.values())] or [""]
        if others:
            raise InputError(
                f"observations.networks: {code}{f' in {path}' * bool(path)} is in both {first} and "
                f"{others[0]}. Take it out of one."
            )
        return first

    def named(self, record: Record) -> Record:
        name = self.name_of(record.site, record.path, record.platform == "column")
        return replace(record, network=name) if name else record


def network_of(record: Record) -> str:
    """Return the user's name for a record's network, or else its laboratory."""
    # Data centres write one laboratory as NOAA, NOAA/GMD and NOAA/ESRL.
    lab = record.lab.partition("/")[0].strip().upper()
    # ICOS calibrates its stations centrally, so its files name no laboratory.
    return record.network or lab or "ICOS" * (record.format == "ICOS")


def without_lone_names(
    tables: list[Observations], known: list[Observations], settings: ObservationSettings
) -> list[Observations]:
    """Drop the name of a network that has all the fitted values, and of a sensor's only mode.

    The offset of the one is the scale itself, and the other has its sensor's. A name that
    `lasting.named` gives a sigma stays. Each table is one site's points, or its columns. The
    `known` tables are such too, and have all the names that any rank's have.
    """
    wanted = {name.casefold() for name, sigma in settings.lasting.named.items() if sigma}
    fitted = (table for table in known if table.role[0] == "fit" and not table.is_column[0])
    networks = set().union(*map(_names, fitted))
    modes: dict[str, set[str]] = {}
    for table in (table for table in known if table.is_column[0]):
        modes.setdefault(table.site[0], set()).update(_names(table))
    result = []
    for table in tables:
        lone, *others = (modes[table.site[0]] if table[:1].is_column[0] else networks) or {""}
        if lone and not others and _label(table, lone) not in wanted:
            kept = np.where(table.instrument == lone, "", table.instrument)
            table = replace(table, instrument=kept if _names(table) != {lone} else np.array(""))
        result.append(table)
    return result


def idle_names(tables: list[Observations], settings: ObservationSettings) -> Iterator[str]:
    """Warn of a reference that is not there. One with a sigma is refused by the errors' model."""
    known = {_label(table, name) for table in tables for name in _names(table)} - {""}
    for name, sigma in settings.lasting.named.items():
        if not sigma and name.casefold() not in known | {
            table.site[0].casefold() for table in tables if table.is_column[0]
        }:
            yield (
                f"observations.lasting.named.{name} has no effect: no network, sensor or mode has "
                f"that name. {suggest(name.casefold(), known)}"
            )


def _names(table: Observations) -> set[str]:
    return set(numbered(table.instrument)[0])


def _label(table: Observations, name: str) -> str:
    """Return the name as `lasting.named` has it, where a mode follows its sensor."""
    return (f"{table.site[0]} {name}".strip() if table.is_column[0] else name).casefold()
