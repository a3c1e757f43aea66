"""The group of commands, and how their failures reach the user."""

from typing import Any

import click

from xlidar._version import __version__
from xlidar.cli.demo import demo
from xlidar.cli.info import info
from xlidar.cli.init import init
from xlidar.cli.messages import cause
from xlidar.cli.process import process
from xlidar.model.errors import LidarError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if ctx.params["debug"]:
                raise
            known = isinstance(error, LidarError | OSError)
            hint = "" if known else " (Unexpected: 'xlidar --debug ...' shows where.)"
            raise click.ClickException(cause(error) + hint) from error


@click.group(cls=_Commands, commands=[demo, info, init, process])
@click.version_option(__version__, prog_name="xlidar")
@click.option("--debug", is_flag=True, help="Show the traceback of an error that ends a command.")
def main(debug: bool) -> None:
    """Atmospheric lidar retrievals, from photon counts to temperature and gravity waves."""
