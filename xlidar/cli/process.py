"""``xlidar process``: a station's chain, night by night."""

import contextlib
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import click

from xlidar.cli.messages import cause, listing, noting, say
from xlidar.model.errors import LidarError
from xlidar.station.chain import Outcome
from xlidar.station.cluster import outcomes
from xlidar.station.nights import find_nights
from xlidar.station.output import (
    EVENTS,
    Inputs,
    gather_events,
    remember_skip,
    standing,
    write_night,
)
from xlidar.station.settings import read_station

_HEADINGS = {
    "kept": "Kept",
    "done": "Already done, and not done again",
    "skipped": "Skipped",
    "skipped before": "Skipped before, and not tried again with the same files and settings",
    "outdated": "Out of date, and left as they are (--update or --overwrite replaces them)",
    "failed": "Failed, and to be tried again by the next run",
}


@dataclass
class _Summary:
    #: By state and then by remark, the dates.
    nights: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    bad_files: list[str] = field(default_factory=list)

    def add(self, state: str, date: str, remark: str = "") -> None:
        self.nights.setdefault(state, defaultdict(list))[remark].append(date)

    def count(self, state: str) -> int:
        return sum(map(len, self.nights.get(state, {}).values()))

    def show(self) -> None:
        for state, heading in _HEADINGS.items():
            if count := self.count(state):
                say(f"{heading}: {count} night{'s' * (count > 1)}")
                for remark, dates in self.nights[state].items():
                    dates = sorted(dates)
                    if not remark and len(dates) > 5:
                        dates = [f"{len(dates)} from {dates[0]} to {dates[-1]}"]
                    say(f"  {', '.join(dates)}{': ' * bool(remark)}{remark}")
        say(*listing("Bad files", list(dict.fromkeys(self.bad_files))))
        say(*(f"Warning: {note}" for note in dict.fromkeys(self.warnings)))


@click.command()
@click.argument("station_file", metavar="STATION.toml", type=click.Path(path_type=Path))
@click.argument("files", nargs=-1, required=True)
@click.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), help="Folder for products."
)
@click.option("--update", is_flag=True, help="Redo nights with new files or changed settings.")
@click.option("--overwrite", is_flag=True, help="Redo every night in FILES.")
@click.option("--scheduler", metavar="ADDRESS", help="Of a dask cluster that sees the same files.")
def process(
    station_file: Path,
    files: tuple[str, ...],
    output: Path,
    update: bool,
    overwrite: bool,
    scheduler: str | None,
) -> None:
    """Turn raw files into products, night by night.

    FILES are files, folders or patterns; 'xlidar init' writes a station file for them. Nights that
    are done are not done again. The status is 1 if a night failed, or none has products.
    """
    summary = _Summary()
    with noting(summary.warnings):
        station = read_station(station_file)
        nights, summary.bad_files = find_nights(files, station.tables["open_raw"], output)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LidarError(
            f"Cannot make the folder {output}: {error.strerror}. Change -o."
        ) from error

    inputs, due = {}, []
    for night in nights:
        try:
            inputs[night.date] = {"settings": station.settings(night.date), "files": night.stamps()}
        except OSError as error:
            summary.add("failed", night.date, cause(error))
            continue
        was = standing(output, night.date, inputs[night.date])
        if overwrite or was.state == "new" or (update and was.renewable):
            due.append(night)
        else:
            state = "skipped before" if was.state == "skipped" else was.state
            summary.add(state, night.date, was.reason)

    try:
        if due:
            label = f"Processing {len(due)} night{'s' * (len(due) > 1)}"
            with (
                contextlib.closing(outcomes(station, due, scheduler)) as ready,
                click.progressbar(ready, len(due), label, show_pos=True, file=sys.stderr) as bar,
            ):
                for outcome in bar:
                    _file(outcome, output, inputs[outcome.night.date], summary)
    finally:
        summary.show()
        if "gw_events" in station.tables or (output / EVENTS).is_file():
            say(f"Wave events of all nights: {gather_events(output)}, in {output / EVENTS}")
    if failed := summary.count("failed"):
        raise LidarError(f"{failed} of {len(nights)} nights failed, for the reasons above.")
    if not any(map(summary.count, ("kept", "done", "outdated"))):
        raise LidarError("No night gave a product, for the reasons above.")
    say(f"The products are in {output}, in a folder for each night." if due else "Nothing to do.")


def _file(outcome: Outcome, output: Path, inputs: Inputs, summary: _Summary) -> None:
    """Write what a night gave, and note it."""
    date = outcome.night.date
    summary.warnings += outcome.warnings
    summary.bad_files += outcome.bad_files
    try:
        if outcome.products:
            with noting(summary.warnings):
                write_night(output, outcome, inputs)
            summary.add("kept", date, ", ".join(outcome.cautions))
        elif (output / date).exists():
            summary.add("failed", date, f"{outcome.reason} Its earlier products are left.")
        elif outcome.failed:
            summary.add("failed", date, outcome.reason)
        else:
            remember_skip(output, outcome, inputs)
            summary.add("skipped", date, outcome.reason)
    except Exception as error:
        summary.add("failed", date, f"Not written: {cause(error)}")
