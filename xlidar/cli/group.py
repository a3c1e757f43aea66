"""The group of commands, and how their failures reach the user."""

from typing import Any

import click

from xlidar._version import __version__
from xlidar.cli.demo import demo
from xlidar.cli.info import info
from xlidar.model.errors import LidarError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except LidarError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, commands=[demo, info])
@click.version_option(__version__, prog_name="xlidar")
def main() -> None:
    """Atmospheric lidar retrievals, from photon counts to temperature and gravity waves."""
