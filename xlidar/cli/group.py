"""The group of commands, and how their failures reach the user."""

import os
from typing import Any

import click

from xlidar._version import __version__
from xlidar.cli.demo import demo
from xlidar.cli.info import info
from xlidar.cli.init import init
from xlidar.cli.options import with_options
from xlidar.cli.process import process
from xlidar.model.errors import LidarError
from xlidar.station.notes import cause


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
            command = self.commands.get(ctx.invoked_subcommand or "", self)
            raise click.ClickException(with_options(cause(error), command) + hint) from error


@click.group(cls=_Commands, commands=[demo, info, init, process])
@click.version_option(__version__, prog_name="xlidar")
@click.option("--debug", is_flag=True, help="Show the traceback of an error that ends a command.")
def main(debug: bool) -> None:
    """Atmospheric lidar retrievals, from photon counts to temperature and gravity waves."""
    _limit_blas_threads()


def _limit_blas_threads() -> None:
    """Unless the user has chosen a number: the wave fits are small, and more threads only spin."""
    if not (os.environ.get("OMP_NUM_THREADS") or os.environ.get("OPENBLAS_NUM_THREADS")):
        import scipy.linalg  # noqa: F401, for a BLAS that is not yet loaded cannot be limited
        import threadpoolctl

        threadpoolctl.threadpool_limits(1, "blas")
