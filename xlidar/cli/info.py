"""``xlidar info``."""

from typing import Any

import click

from xlidar.cli.options import given_options, reading_options, with_options
from xlidar.cli.printing import listing, say
from xlidar.station import survey

_LISTS = {
    "skipped_files": "Bad files",
    "stray_files": "Files of other kinds",
    "dark_files": "Files in dark folders",
}


@click.command()
@click.argument("files", nargs=-1, required=True)
@reading_options
@click.option("--period", nargs=2, help="Only the files between two UTC times.")
def info(files: tuple[str, ...], **options: Any) -> None:
    """Show the channels, time span and grid of raw files, and the problems found.

    FILES are files, folders or patterns. The status is 1 if they cannot be opened together.
    """
    found = survey(files, **given_options(options))
    summary = found.summary | {"Grid": with_options(found.summary["Grid"], info)}
    say(*(f"{title:18}{value}" for title, value in summary.items()), "")
    columns = [[str(title), *cells] for title, cells in found.channels.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    say(*("  ".join(row).rstrip() for row in zip(*padded, strict=True)), "")
    problems = [f"Warning: {with_options(note, info)}" for note in found.warnings]
    for name, title in _LISTS.items():
        problems += listing(title, found.data.attrs.get(name, "").splitlines())
    say(*problems or ["No problems found."])
