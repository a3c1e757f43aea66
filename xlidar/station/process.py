"""A station's chain, night by night."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xlidar.io.files.paths import Options, Paths, located
from xlidar.io.files.progress import counted
from xlidar.io.files.urls import Url
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.station.chain import Outcome
from xlidar.station.cluster import outcomes
from xlidar.station.nights import Night, find_nights
from xlidar.station.notes import cause, noting
from xlidar.station.output import (
    EVENTS,
    gather_events,
    remember_skip,
    set_aside,
    write_night,
    write_text,
)
from xlidar.station.record import MOVED, Inputs, Standing, heirs_of, is_held, records_in, standing
from xlidar.station.settings import read_station

_STATES = ("kept", "done", "skipped", "skipped before", "outdated", "superseded", "failed")


@dataclass
class Run:
    """The result of `process`.

    Attributes
    ----------
    nights
        By date, a state and a remark. The states are "kept" (written by this run), "done" (by an
        earlier one), "skipped", "skipped before", "outdated", "superseded" and "failed".
    due
        The dates that this run sets out to do.
    warnings
        The text of the run's warnings.
    bad_files, unused_files
        The raw files that are damaged, each with the cause; and by path, why any other file that
        was given is not used.
    events
        The rows of gw_events.csv, if there is such a table.
    """

    nights: dict[str, tuple[str, str]] = field(default_factory=dict)
    due: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bad_files: list[str] = field(default_factory=list)
    unused_files: dict[str, str] = field(default_factory=dict)
    events: int | None = None

    def dates(self, *states: str) -> list[str]:
        """The nights in any of these states, or all."""
        wanted = [one_of(state, _STATES, "state") for state in states or _STATES]
        return sorted(date for date, (state, _) in self.nights.items() if state in wanted)


def process(
    station_file: str | os.PathLike[str],
    files: Paths,
    output: str | os.PathLike[str],
    *,
    update: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    storage_options: Options = None,
    progress: Callable[[Run], object] = lambda run: None,
) -> Run:
    r"""Turn raw files into a folder of products for each night, as ``xlidar process`` does.

    Nights that are done are not done again. One that fails raises nothing: look at the result.

    Parameters
    ----------
    station_file, files, output
        Paths, or fsspec URLs.
    update, overwrite
        Redo the nights with new files or changed settings; or all of them.
    scheduler
        The address of a dask cluster that sees the same files.
    storage_options
        For the driver of every URL, here and in the station file, which may also hold them.
    progress
        Is called with the run so far, before the first night and after each.

    Examples
    --------
    >>> from pathlib import Path
    >>> import xlidar
    >>> night = xlidar.simulate.rayleigh(start="2024-03-01", night_length="15 min")
    >>> xlidar.simulate.write_licel(night, "raw")
    >>> _ = Path("station.toml").write_text('[integrate]\ntime = "night"\n[temperature]\n')
    >>> run = xlidar.station.process("station.toml", "raw", "products")
    >>> {date: state for date, (state, remark) in run.nights.items()}
    {'2024-03-01': 'kept'}
    """
    run = Run()
    with noting(run.warnings):
        station = read_station(station_file, storage_options)
        options = station.tables["open_raw"]
        folder = located(output, options.get("storage_options"))
        nights, run.bad_files, run.unused_files = find_nights(files, options, folder)
    try:
        if isinstance(folder, Path):
            folder.mkdir(parents=True, exist_ok=True)
        records = records_in(folder)
    except OSError as error:
        raise LidarError(f"Cannot make {folder}: {error.strerror}. Change output=.") from error

    inputs: dict[str, Inputs] = {}
    for night in nights:
        try:
            given = {"settings": station.settings(night.date), "files": night.stamps()}
            inputs[night.date] = given | {"profiles": list(night.profiles)}
        except OSError as error:
            run.nights[night.date] = "failed", cause(error)
    spans = nights[0].span is not None
    heirs = {date: heirs_of(one, date, inputs, spans=spans) for date, one in records.items()}
    for night in (night for night in nights if night.date in inputs):
        others = [inputs[date] for date in heirs.get(night.date, ())]
        was = standing(folder, night.date, inputs[night.date], others)
        if overwrite or was.state == "new" or (update and was.renewable):
            run.due.append(night.date)
        else:
            run.nights[night.date] = _left_alone(night, was, update=update)

    for date in records.keys() - inputs.keys() - run.nights.keys() if update else ():
        names = [f"/{stamp[0]} " for stamp in records[date]["files"]]
        lines = [
            line for line in run.bad_files if any(n in line.replace(os.sep, "/") for n in names)
        ]
        if names and len(lines) >= len(names):  # so that no file tells of the night any more
            run.nights[date] = "failed", f"{lines[0].rstrip('.')}. Restore it."

    due = [night for night in nights if night.date not in run.nights]
    try:
        progress(run)
        with (
            contextlib.closing(outcomes(station, due, scheduler)) as ready,
            counted(ready, len(due), "Processing", "nights") as each,
        ):
            for outcome in each:
                date = outcome.night.date
                run.nights[date] = _file(outcome, folder, inputs[date], run)
                progress(run)
    finally:
        with _writing(folder):
            _settle_moved(run, folder, records, heirs, inputs, renew=update or overwrite)
            if "gw_events" in station.tables or (folder / EVENTS).is_file():
                run.events = gather_events(folder)
    return run


@contextlib.contextmanager
def _writing(folder: Path | Url) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LidarError(
            f"Cannot write in {folder}: {error.strerror}. Mend that, and run again."
        ) from None


def _left_alone(night: Night, was: Standing, *, update: bool) -> tuple[str, str]:
    """The state of a night that is not done again, and a remark."""
    ruined = [line for path, line in night.bad if Path(path).name in was.names]
    if update and ruined:
        fix = "Restore it, or pass --overwrite to do without."
        return "failed", f"{ruined[0].rstrip('.')}, and the night was made from it. {fix}"
    return "skipped before" if was.state == "skipped" else was.state, was.reason


def _settle_moved(
    run: Run,
    folder: Path | Url,
    records: dict[str, dict[str, Any]],
    heirs: dict[str, list[str]],
    inputs: dict[str, Inputs],
    *,
    renew: bool,
) -> None:
    """See that profiles which a changed station file has moved to another night count once."""
    made = run.dates("kept", "done")
    for date, record in records.items():
        if date in made:
            (folder / date / MOVED).unlink(missing_ok=True)
        elif taken := [other for other in heirs[date] if other in made]:
            moved = f"profiles of it now belong to {', '.join(taken)}"
            if renew and date not in inputs and is_held(record, [inputs[one] for one in taken]):
                run.nights[date] = "superseded", f"{moved}; it is in {set_aside(folder, date)}"
                continue
            write_text(folder / date / MOVED, f"Out of date: {moved}.\n")
            state, remark = run.nights.get(date, ("outdated", ""))
            run.nights[date] = state, "; ".join(filter(None, (remark, moved)))


def _file(outcome: Outcome, output: Path | Url, inputs: Inputs, run: Run) -> tuple[str, str]:
    """Write what a night gave. Gives its state and a remark."""
    run.warnings = list(dict.fromkeys(run.warnings + outcome.warnings))
    run.bad_files = list(dict.fromkeys(run.bad_files + outcome.bad_files))
    try:
        if outcome.products:
            with noting(run.warnings):
                write_night(output, outcome, inputs)
            return "kept", ", ".join(outcome.cautions)
        if (output / outcome.night.date).is_dir():
            return "failed", f"{outcome.reason} Its earlier products are left."
        if outcome.failed:
            return "failed", outcome.reason
        with noting(run.warnings):
            remember_skip(output, outcome, inputs)
    except Exception as error:
        return "failed", f"Not written: {cause(error)}"
    return "skipped", outcome.reason
