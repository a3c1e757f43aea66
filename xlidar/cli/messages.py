"""Turn warnings, errors and text from files into lines for a terminal."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

import click

from xlidar.model.errors import LidarError, LidarWarning

#: The warning filters belong to the process, so a dask worker's threads must take turns.
_LISTENING = threading.RLock()


def printable(text: str) -> str:
    """Text from files and their names, without what a terminal would obey or choke on."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def say(*lines: str) -> None:
    """Print lines that may hold text from files."""
    for line in lines:
        click.echo(printable(line))


def cause(error: BaseException) -> str:
    """An error in one line."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    else:
        text = str(error) if isinstance(error, LidarError) else f"{type(error).__name__}: {error}"
    return printable(" ".join(text.splitlines()))


@contextlib.contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add warnings to `notes` in place of showing them, but for that of bad files."""
    with _LISTENING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LidarWarning)
        try:
            yield
        finally:
            notes += [text for one in caught if "skipped_files" not in (text := str(one.message))]
