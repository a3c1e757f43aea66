"""The options of ``info`` and ``init`` that are arguments of `open_raw`."""

import inspect
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

import click

from xlidar.io import open_raw
from xlidar.model.instrument import PROPERTIES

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
    """A message that asks for ``zenith_angle=``, with the command's option in its place.

    Arguments of `open_raw` that a reading command has no option for are said to be such.
    """
    options = {one.name: one.opts[0] for one in command.params if isinstance(one, click.Option)}
    message = re.sub(r"\b(\w+)=(?=[ .,]|$)", lambda key: options.get(key[1], key[0]), message)
    if "channels" not in options:
        return message

    def spelt(match: re.Match[str]) -> str:
        name, values = match[1], [shlex.quote(one) for one in re.findall("'([^']*)'", match[2])]
        if name not in options:
            return match[0]
        if name == "period":
            values = values or ["START", "END"]
        between = f" {options[name]} " if name == "channels" else " "
        return f"{options[name]} {between.join(values)}"

    message = re.sub(r"\b(channels|period)=(\[.*?\]|\(.*?\))", spelt, message)
    known = {*inspect.signature(open_raw).parameters, *PROPERTIES} - {*options, "on_error"}
    if lacking := sorted(known & set(re.findall(r"\b(\w+)=", message))):
        message += (
            f" This command has no option for {' or '.join(lacking)}; open_raw in Python and "
            "[open_raw] in a station file do."
        )
    return message
