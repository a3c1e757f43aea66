"""What can be wrong with a file, and the list of those that are left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import xarray as xr

from xlidar.model.errors import LidarError, warn


class BadFileError(LidarError):
    """A file cannot be used. The message gives the cause, and whoever catches it adds the path.

    Examples
    --------
    >>> from xlidar.extend import BadFileError, check_size
    >>> try:
    ...     check_size(100, 4096)
    ... except BadFileError as error:
    ...     print(f"night.raw {error}")
    night.raw is cut short: it has 100 bytes, where its header implies 4096
    """


class OtherFormatError(BadFileError):
    """A file is of another kind than the one asked for."""


_OTHER_KINDS = {
    b"PK\3\4": "is a zip archive or a spreadsheet. Unpack it, or save the table as CSV",
    b"\x1f\x8b": "is packed with gzip. Unpack it",
    b"BZh": "is packed with bzip2. Unpack it",
    b"\xfd7zXZ": "is packed with xz. Unpack it",
    b"7z\xbc\xaf": "is a 7-Zip archive. Unpack it",
    b"Rar!": "is a RAR archive. Unpack it",
    b"MATLAB ": "is a MATLAB file. Open it with format='matlab' and columns=",
    b"\xd0\xcf\x11\xe0": "is an Excel file or a document. Save the table as CSV",
}


def what_it_is(head: bytes) -> str | None:
    """Why a file that starts with these bytes is not read, if it is of a well-known kind."""
    if head[257:262] == b"ustar":
        return "is a tar archive. Unpack it"
    known = (text for start, text in _OTHER_KINDS.items() if head.startswith(start))
    return next(known, None if head else "is empty")


@dataclass
class Problems:
    """The files that are left out. Unless `skip` is set, the first bad one is an error."""

    skip: bool
    #: For each bad file, a line with its path and the cause.
    causes: dict[str, str] = field(default_factory=dict)
    stray: list[str] = field(default_factory=list)
    #: Files in dark folders, which are no measurements of the sky.
    dark: list[str] = field(default_factory=list)

    @property
    def bad(self) -> list[str]:
        """The lines of the bad files."""
        return list(self.causes.values())

    def report(self, path: str, cause: str) -> None:
        """Note or refuse a bad file."""
        if not self.skip:
            raise LidarError(
                f"{path} {cause}. To leave out such files, pass on_error='skip'."
            ) from None
        self.causes.setdefault(path, f"{path} {cause}")

    def listed_in(self, data: xr.Dataset, profiles: Sequence[str] = ()) -> xr.Dataset:
        """The data with all that was left out in their attributes. Warns of what was bad."""
        bad = {"file": self.bad, "profile": profiles}
        told = [
            f"Left out {len(lines)} bad {noun}(s), listed in attrs['skipped_{noun}s']. "
            f"The first: {lines[0]}."
            for noun, lines in bad.items()
            if lines
        ]
        if told:
            warn(" ".join(told))
        lists = {f"skipped_{noun}s": lines for noun, lines in bad.items()}
        lists |= {"stray_files": self.stray, "dark_files": self.dark}
        return data.assign_attrs({name: "\n".join(lines) for name, lines in lists.items() if lines})
