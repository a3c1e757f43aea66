"""``xlidar process``."""

import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from xlidar import station
from xlidar.cli.printing import listing, say
from xlidar.io.files.urls import without_credentials
from xlidar.model.errors import LidarError
from xlidar.numerics.telling import telling_to
from xlidar.station.output import EVENTS

_NAMED = 10
_HEADINGS = {
    "kept": "Kept",
    "done": "Already done, and not done again",
    "skipped": "Skipped",
    "skipped before": "Skipped before, and not tried again with the same files and settings",
    "outdated": "Out of date, and left as they are (--update or --overwrite replaces them)",
    "superseded": "Set aside, since other nights have taken their place",
    "failed": "Failed, and to be tried again by the next run",
}


@click.command()
@click.argument("station_file", metavar="STATION.toml", type=click.Path())
@click.argument("files", nargs=-1, required=True)
@click.option(
    "-o", "--output", required=True, type=click.Path(), help="Folder or URL for products."
)
@click.option("--update", is_flag=True, help="Redo nights with new files or changed settings.")
@click.option("--overwrite", is_flag=True, help="Redo every night in FILES.")
@click.option("--scheduler", metavar="ADDRESS", help="Of a dask cluster that sees the same files.")
def process(station_file: str, files: tuple[str, ...], output: str, **options: Any) -> None:
    """Turn raw files into products, night by night.

    FILES are files, folders, patterns or URLs; 'xlidar init' writes a station file for them.
    Nights that are done are not done again. The status is 1 if a night failed, or none has
    products.
    """
    run = station.Run()

    def keep(so_far: station.Run) -> None:
        """So that a run which is cut short has its summary too."""
        nonlocal run
        run = so_far

    try:
        with telling_to(_say_at_once):
            station.process(station_file, files, output, progress=keep, **options)
    finally:
        output = without_credentials(output).rstrip("/")
        _show(run, output)
    if failed := run.dates("failed"):
        raise LidarError(
            f"{len(failed)} of {len(run.nights)} nights failed, for the reasons above."
        )
    if not run.dates("kept", "done", "outdated"):
        raise LidarError("No night gave a product, for the reasons above.")
    done = f"The products are in {output}, in a folder for each night."
    say(done if run.due else "Nothing to do.")


def _say_at_once(message: str) -> None:
    """So that the user knows why the first run is slow."""
    # On a terminal, the line of the progress bar is still open.
    click.echo("\r\033[K" * sys.stderr.isatty() + message, err=True)


def _show(run: station.Run, output: str) -> None:
    for state, heading in _HEADINGS.items():
        if nights := run.dates(state):
            say(f"{heading}: {len(nights)} night{'s' * (len(nights) > 1)}")
        for remark in dict.fromkeys(run.nights[date][1] for date in nights):
            dates = [date for date in nights if run.nights[date][1] == remark]
            if not remark and len(dates) > 5:
                dates = [f"{len(dates)} from {dates[0]} to {dates[-1]}"]
            say(f"  {', '.join(dates)}{': ' * bool(remark)}{remark}")
    say(*listing("Bad files", run.bad_files), *_unused(run.unused_files))
    say(*(f"Warning: {note}" for note in dict.fromkeys(run.warnings)))
    if run.events is not None:
        say(f"Wave events of all nights: {run.events}, in {output}/{EVENTS}")


def _unused(reasons: dict[str, str]) -> list[str]:
    """A line for each folder and reason."""
    groups = defaultdict(list)
    for path, reason in reasons.items():
        groups[path.removesuffix(Path(path).name), reason].append(Path(path).name)
    lines = [f"Other files, not used: {len(reasons)}"] if reasons else []
    for (folder, reason), names in groups.items():
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        lines.append(f"  {folder}{', '.join(names[:_NAMED])}{more}: {reason}")
    return lines
