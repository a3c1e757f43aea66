"""The ``xlidar`` command."""

from xlidar.cli.group import main

__all__ = ["main"]
