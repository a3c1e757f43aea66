"""The options of ``info`` and ``init`` that are arguments of `open_raw`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import click

_READING = (
    click.option("--format", help="The format, if the files are of several."),
    click.option(
        "--channel", "channels", multiple=True, help="A channel to read; may be repeated."
    ),
    click.option("--timezone", help="Of the recorder's clock, such as Asia/Kolkata or UTC."),
    click.option("--pointing", type=float, help="Only the files with this zenith angle."),
    click.option("--zenith-angle", type=float, help="In degrees, in place of the headers' angle."),
    click.option("--bin-width", help="For SCC files that lack it; a bare number is in m."),
)
_BARE_UNITS = {"wavelength": "nm", "station_altitude": "m", "bin_width": "m"}


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that choose the files and say what their headers do not."""
    for option in reversed(_READING):
        command = option(command)
    return command


def given_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the user gave, as arguments of `open_raw`."""
    given = {name: value for name, value in options.items() if value not in (None, ())}
    for name, unit in _BARE_UNITS.items():
        if given.get(name, "").lstrip("-").replace(".", "", 1).isdigit():
            given[name] += f" {unit}"
    return given


def with_options(message: str, command: click.Command) -> str:
    """A message that asks for ``zenith_angle=``, with the command's option in its place."""
    options = {one.name: one.opts[0] for one in command.params if isinstance(one, click.Option)}
    return re.sub(r"\b(\w+)=(?=[ .,]|$)", lambda key: options.get(key[1], key[0]), message)
