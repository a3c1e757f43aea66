"""A station's chain, night by night."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from xlidar.io.files.paths import Paths, expanded
from xlidar.model.errors import LidarError
from xlidar.station.chain import Outcome
from xlidar.station.cluster import outcomes
from xlidar.station.nights import find_nights
from xlidar.station.notes import cause, noting
from xlidar.station.output import (
    EVENTS,
    Inputs,
    gather_events,
    remember_skip,
    standing,
    write_night,
)
from xlidar.station.settings import read_station


@dataclass
class Run:
    """The result of `process`."""

    #: By date, a state and a remark. The states are "kept", "done" (by an earlier run), "skipped",
    #: "skipped before", "outdated" and "failed".
    nights: dict[str, tuple[str, str]] = field(default_factory=dict)
    #: The dates that this run sets out to do.
    due: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bad_files: list[str] = field(default_factory=list)
    #: The rows of gw_events.csv, if there is such a table.
    events: int | None = None

    def dates(self, *states: str) -> list[str]:
        """The nights in any of these states."""
        return sorted(date for date, (state, _) in self.nights.items() if state in states)


def process(
    station_file: str | os.PathLike[str],
    files: Paths,
    output: str | os.PathLike[str],
    *,
    update: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: Callable[[Run], object] = lambda run: None,
) -> Run:
    """Turn raw files into a folder of products for each night, as ``xlidar process`` does.

    Nights that are done are not done again. One that fails raises nothing: look at the result.

    Parameters
    ----------
    update, overwrite
        Redo the nights with new files or changed settings; or all of them.
    scheduler
        The address of a dask cluster that sees the same files.
    progress
        Is called with the run so far, before the first night and after each.
    """
    run, folder = Run(), expanded(output)
    with noting(run.warnings):
        station = read_station(expanded(station_file))
        nights, run.bad_files = find_nights(files, station.tables["open_raw"], folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LidarError(f"Cannot make {folder}: {error.strerror}. Change output=.") from error

    inputs = {}
    for night in nights:
        try:
            inputs[night.date] = {"settings": station.settings(night.date), "files": night.stamps()}
        except OSError as error:
            run.nights[night.date] = "failed", cause(error)
            continue
        was = standing(folder, night.date, inputs[night.date])
        if overwrite or was.state == "new" or (update and was.renewable):
            run.due.append(night.date)
        else:
            state = "skipped before" if was.state == "skipped" else was.state
            run.nights[night.date] = state, was.reason

    due = [night for night in nights if night.date not in run.nights]
    try:
        progress(run)
        with contextlib.closing(outcomes(station, due, scheduler)) as ready:
            for outcome in ready:
                date = outcome.night.date
                run.nights[date] = _file(outcome, folder, inputs[date], run)
                progress(run)
    finally:
        if "gw_events" in station.tables or (folder / EVENTS).is_file():
            run.events = gather_events(folder)
    return run


def _file(outcome: Outcome, output: Path, inputs: Inputs, run: Run) -> tuple[str, str]:
    """Write what a night gave. Gives its state and a remark."""
    run.warnings = list(dict.fromkeys(run.warnings + outcome.warnings))
    run.bad_files = list(dict.fromkeys(run.bad_files + outcome.bad_files))
    try:
        if outcome.products:
            with noting(run.warnings):
                write_night(output, outcome, inputs)
            return "kept", ", ".join(outcome.cautions)
        if (output / outcome.night.date).exists():
            return "failed", f"{outcome.reason} Its earlier products are left."
        if outcome.failed:
            return "failed", outcome.reason
        remember_skip(output, outcome, inputs)
    except Exception as error:
        return "failed", f"Not written: {cause(error)}"
    return "skipped", outcome.reason
