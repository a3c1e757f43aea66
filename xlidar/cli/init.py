"""``xlidar init``."""

from pathlib import Path
from typing import Any

import click

from xlidar.cli.options import given_options, reading_options
from xlidar.cli.printing import say
from xlidar.model.errors import LidarError
from xlidar.station import draft
from xlidar.station.output import write_text
from xlidar.station.settings import BLANK, CHAINS


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), default="station.toml", show_default=True
)
@click.option("--overwrite", is_flag=True, help="Replace an existing station file.")
@click.option("--chain", type=click.Choice(list(CHAINS)), help="By default the signals decide.")
@reading_options
@click.option("--wavelength", help="Such as '532 nm'; a bare number is in nm.")
@click.option("--polarization", help="Such as 'total', if the headers are wrong.")
@click.option(
    "--divide-at", type=click.Choice(["noon", "midnight"]), help="By default the times decide."
)
@click.option("--latitude", type=float, help="Degrees north.")
@click.option("--longitude", type=float, help="Degrees east.")
@click.option("--station-altitude", help="Such as '375 m'; a bare number is in m.")
def init(
    files: tuple[str, ...], output: Path, overwrite: bool, chain: str | None, **options: Any
) -> None:
    """Write a commented station file for 'xlidar process'.

    FILES are files, folders or patterns, of which the night with most files is examined. What
    neither they nor the options say is marked FILL IN.
    """
    if output.exists() and not (overwrite and output.is_file()):
        raise LidarError(f"{output} exists. Give another name with -o, or pass --overwrite.")
    if not output.absolute().parent.is_dir():
        raise LidarError(f"There is no folder {output.parent}. Create it, or change -o.")
    made = draft(files, chain, **given_options(options))
    write_text(output, made.text)
    used = " and ".join(made.channels)
    say(*made.findings, f"Wrote {output}, for the {made.chain} chain on {used}.")
    if made.blanks:
        say(f'Before you process, replace "{BLANK}" in it for {", ".join(made.blanks)}.')
    else:
        say(f"Next: xlidar process {output} FILES -o products")
    say(*(f"Warning: {note}" for note in made.warnings))
