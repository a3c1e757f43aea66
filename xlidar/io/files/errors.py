"""What can be wrong with a file, and the list of those that are left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import xarray as xr

from xlidar.model.errors import LidarError, warn


class BadFileError(LidarError):
    """A file cannot be used. The message gives the cause, and whoever catches it adds the path."""


class OtherFormatError(BadFileError):
    """A file is of another kind than the one asked for."""


@dataclass
class Problems:
    """The files that are left out. Unless `skip` is set, the first bad one is an error."""

    skip: bool
    bad: list[str] = field(default_factory=list)
    stray: list[str] = field(default_factory=list)
    #: Files in dark folders, which are no measurements of the sky.
    dark: list[str] = field(default_factory=list)

    def report(self, path: str, cause: str) -> None:
        """Note or refuse a bad file."""
        if not self.skip:
            raise LidarError(
                f"{path} {cause}. To leave out such files, pass on_error='skip'."
            ) from None
        self.bad.append(f"{path} {cause}")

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
