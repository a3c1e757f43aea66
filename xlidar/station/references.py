"""The files that a station file names as arguments: sondes, photometers and calibrations."""

import datetime
import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.model import MODELS
from xlidar.io import open_aeronet, open_cosmic, open_saber, open_sonde
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import as_dataset
from xlidar.io.files.paths import Paths, as_path, find_files
from xlidar.io.files.urls import Url
from xlidar.model.errors import LidarError


def _open_product(path: str) -> xr.Dataset:
    try:
        with as_dataset(path, decode_times=True) as product:
            return product.load()
    except BadFileError as error:
        raise LidarError(f"{path} {error}. Give a netCDF file that `save` wrote.") from error


def _open_satellite(path: str) -> xr.Dataset:
    try:
        return open_saber(path)
    except LidarError as not_saber:
        try:
            return open_cosmic(path)
        except LidarError as not_cosmic:
            raise LidarError(f"As SABER: {not_saber} As COSMIC: {not_cosmic}") from None


#: Those that an inline table may name, as in ``{ open_sonde = "a.txt", above = "msis00" }``.
READERS: dict[str, Callable[..., xr.Dataset]] = {
    "open_sonde": open_sonde,
    "open_aeronet": open_aeronet,
    "open_saber": open_saber,
    "open_cosmic": open_cosmic,
    "open_dataset": _open_product,
}
#: The arguments that may be files, and the reader of a plain path.
USUAL_READERS: dict[str, Callable[..., xr.Dataset]] = {
    **dict.fromkeys(("sonde", "ref", "seed", "prior"), open_sonde),
    **dict.fromkeys(("calibration", "constant", "overlap", "ozone", "gain_ratio"), _open_product),
    "aod": open_aeronet,
    "agree_with": _open_satellite,
}
_NIGHT = re.compile(r"\{night(?::([^{}]*))?\}")
_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?( .*|[A-Za-z%]{0,2})")


def is_path(key: str, text: str, folder: Path | Url) -> bool:
    """Whether an argument's text names a file, and not a model or a value such as "250 K"."""
    if key in ("sonde", "calibration") or (folder / text).is_file():
        return True
    if key == "agree_with":  # often a folder, whose name need have no slash or dot
        return text not in MODELS
    return not _QUANTITY.fullmatch(text) and any(sign in text for sign in "./\\{*")


@dataclass(frozen=True)
class Reference:
    """A file, or with ``{night:%Y%m%d}`` in its path one for each night, and how to open it."""

    reader: Callable[..., xr.Dataset]
    path: str
    options: Mapping[str, Any]

    @property
    def is_nightly(self) -> bool:
        """Whether each night has a file of its own."""
        return _NIGHT.search(self.path) is not None

    def _path_of(self, night: str) -> str:
        def dated(match: re.Match[str]) -> str:
            return datetime.date.fromisoformat(night).strftime(match[1] or "%Y-%m-%d")

        if isinstance(url := self.path, Url):
            return Url(_NIGHT.sub(dated, url), url.fs, _NIGHT.sub(dated, url.key), url.secrets)
        return _NIGHT.sub(dated, self.path)

    def open(self, night: str = "") -> xr.Dataset:
        """The data, in memory."""
        path = self._path_of(night)
        found = list(find_files(path))
        if len(found) > 1 and self.reader not in (_open_satellite, open_saber, open_cosmic):
            raise LidarError(
                f"{path} holds {len(found)} files, but one is read. Name it, or one for each "
                'night as in "sondes/{night:%Y%m%d}.txt".'
            )
        opened = self.reader(found[0] if len(found) == 1 else path, **self.options)
        return opened.compute(scheduler="synchronous")

    def digest(self, night: str = "") -> str:
        """Changes with the content, and is empty while there is no file."""
        return digest_of_files(self._path_of(night))


def digest_of_files(paths: Paths) -> str:
    """Changes with their content, and is empty if there are none."""
    total = hashlib.sha256()
    try:
        for path in find_files(paths):
            with as_path(path).open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    except (LidarError, OSError):
        return ""
    return total.hexdigest()[:16]


def digest_of_records(series: xr.Dataset, night: str, max_time: float, *, by_day: bool) -> str:
    """Changes with the records that a night could be paired with, and not as a series grows."""
    # At any longitude, a night lies within the two UTC days from its date; a day, 12 h earlier.
    seconds = (series.time.values - np.datetime64(night)) / np.timedelta64(1, "s") + 43200 * by_day
    near = series.isel(time=(seconds >= -max_time) & (seconds <= 2 * 86400 + max_time))
    total = hashlib.sha256()
    if near.sizes["time"]:
        for dim in set(near.dims) - {"time"}:  # other records may add wavelengths or levels
            near = near.dropna(dim, how="all")
        for name in sorted(near.variables, key=str):
            total.update(repr(near[name].values.tolist()).encode())
    return total.hexdigest()[:16]
