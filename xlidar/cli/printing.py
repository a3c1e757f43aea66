"""Print lines that may hold text from files."""

from collections.abc import Sequence

import click

from xlidar.station.notes import printable

_LISTED = 20


def say(*lines: str) -> None:
    """Print lines that may hold text from files."""
    for line in lines:
        click.echo(printable(line))


def listing(title: str, entries: Sequence[str]) -> list[str]:
    """The lines that count the files left out, if any, and name the first of them."""
    if not entries:
        return []
    lines = [f"{title}, left out: {len(entries)}", *(f"  {one}" for one in entries[:_LISTED])]
    return lines + [f"  and {len(entries) - _LISTED} more"] * (len(entries) > _LISTED)
