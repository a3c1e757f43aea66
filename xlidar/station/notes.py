"""Turn warnings, errors and text from files into lines of a report."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

from xlidar.model.errors import LidarError, LidarWarning

#: The warning filters belong to the process, so a dask worker's threads must take turns.
_LISTENING = threading.RLock()
#: In place of matplotlib's warning for each letter.
_NO_FONT = (
    "No installed font has all the letters of the site's and channels' names, so the pictures show "
    "boxes. Install one, such as Noto Sans CJK, and delete matplotlib's cache of fonts."
)


def printable(text: str) -> str:
    """Text from files and their names, without what a terminal would obey or choke on."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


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
        warnings.filterwarnings("always", "Glyph ")
        try:
            yield
        finally:
            texts = (str(one.message) for one in caught)
            notes += [
                _NO_FONT if text.startswith("Glyph ") else text
                for text in texts
                if "skipped_files" not in text
            ]
