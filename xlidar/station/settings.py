"""Read a station file, and check it against the signatures of the methods that it names."""

import difflib
import inspect
import json
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xlidar.accessor import LidarAccessor
from xlidar.io.archive.open_raw import open_raw
from xlidar.io.files.paths import Options, as_name, located
from xlidar.io.files.text import opening_text
from xlidar.io.files.urls import Url, is_url, without_credentials
from xlidar.model.arguments import DURATION, in_si
from xlidar.model.axes import has_dates
from xlidar.model.errors import LidarError
from xlidar.station.references import (
    READERS,
    USUAL_READERS,
    Reference,
    digest_of_files,
    digest_of_records,
    is_path,
)

#: What `init` writes for a value that only the user knows.
BLANK = "FILL IN"

#: The steps from counts to clean counts, in the order in which they run.
SIGNAL = (
    "despike",
    "estimate_dead_time",
    "correct_dead_time",
    "screen",
    "screen_clouds",
    "integrate",
    "subtract_background",
    "glue",
    "total_signal",
    "smooth",
)
WAVES = ("perturbation", "gw_spectrum", "gw_events", "gw_energy")
#: The aerosol retrievals from one signal, which their key `channel` may name; and from two.
ELASTIC = ("cloud_mask", "lidar_constant", "aod", "column_lidar_ratio", "fernald")
OF_PAIRS = ("raman_aerosol", "depolarization")
CHAINS = {
    "rayleigh": ("density", "temperature", "optimal_temperature", *WAVES),
    "raman": ("raman_calibration", "raman_temperature"),
    "aerosol": (*ELASTIC, *OF_PAIRS),
}
#: A night is judged by the first of these that it has.
MAIN_PRODUCTS = (
    "temperature",
    "optimal_temperature",
    "density",
    "raman_temperature",
    "raman_calibration",
    "fernald",
    "aod",
    "column_lidar_ratio",
    "lidar_constant",
    *OF_PAIRS,
    "cloud_mask",
)
#: An argument that, unless it is given, is the result of an earlier step.
SUPPLIED = {
    "correct_dead_time": ("dead_time", "estimate_dead_time"),
    "raman_temperature": ("calibration", "raman_calibration"),
    "aod": ("constant", "lidar_constant"),
    "column_lidar_ratio": ("constant", "lidar_constant"),
    "depolarization": ("backscatter_ratio", "raman_aerosol"),
}
_TABLES = ("open_raw", *SIGNAL, *(name for steps in CHAINS.values() for name in steps))
#: Where a method's ``**options`` go.
_PASSED_ON = {
    "open_raw": "assign_instrument",
    "temperature": "density",
    **dict.fromkeys(WAVES[1:], "perturbation"),
}

#: Series of which a profile takes only a record within its step's `max_time`.
_PAIRED = ("aod", "agree_with")

_WINDOWS = (
    "Between double quotes a backslash starts an escape. Write a Windows path between single "
    "quotes, as in 'C:\\data\\sonde.txt', or with forward slashes."
)

Tables = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Station:
    """The checked settings of a station."""

    #: As written, and as arguments: in the order of the steps, with a `Reference` for each file.
    written: Tables
    tables: Tables
    #: The files that serve every night are read once. These are their data and their digests.
    opened: dict[tuple[str, str], tuple[Any, str]] = field(default_factory=dict)

    @property
    def by_day(self) -> bool:
        """Whether its runs are calendar days, and not nights."""
        return self.tables["open_raw"].get("divide_at") == "midnight"

    def arguments(self, table: str, night: str) -> dict[str, Any]:
        """The keyword arguments of a step."""
        given = dict(self.tables[table])
        for key, value in given.items():
            if isinstance(value, Reference):
                given[key] = value.open(night) if value.is_nightly else self.opened[table, key][0]
        return given

    def settings(self, night: str) -> dict[str, str]:
        """All that decides a night's products besides its raw files, to compare with later."""
        flat = {}
        for table, given in self.tables.items():
            flat[f"[{table}]"] = ""
            for key in self.written[table]:
                value = given[key]
                text = json.dumps(_shown(self.written[table][key]), sort_keys=True, default=str)
                if isinstance(value, Reference) and value.is_nightly:
                    text += " " + value.digest(night)
                elif (table, key) in self.opened:
                    text += " " + self._digest(table, key, night)
                flat[f"[{table}] {key}"] = text
        return flat

    def _digest(self, table: str, key: str, night: str) -> str:
        data, digest = self.opened[table, key]
        if key not in _PAIRED or "time" not in data.dims or not has_dates(data):
            return digest
        reach = self.tables[table].get("max_time", _keys(table)["max_time"].default)
        if reach is None:
            return digest
        seconds = in_si(reach, DURATION, f"max_time in [{table}]")
        return digest_of_records(data, night, seconds, by_day=self.by_day)


def _shown(value: Any) -> Any:
    """A setting as a record may hold it: without credentials."""
    if isinstance(value, Mapping):
        return {key: _shown(one) for key, one in value.items() if key != "storage_options"}
    if isinstance(value, list):
        return list(map(_shown, value))
    return without_credentials(value) if isinstance(value, str) else value


def read_station(file: Any, storage_options: Options = None) -> Station:
    """Read and check a station file, and open the files that it names."""
    if not isinstance(file, str | os.PathLike) or "\n" in str(file):
        raise LidarError("station_file must be a path. Write the station's text to a file first.")
    path = located(file, storage_options)
    try:
        text = opening_text(path.read_bytes())
        folder = path.parent if isinstance(path, Url) else path.absolute().parent
        return parse_station(text, folder, storage_options)
    except OSError as error:
        raise LidarError(
            f"Cannot read {path}: {error.strerror}. 'xlidar init FILES' writes a station file."
        ) from error
    except tomllib.TOMLDecodeError as error:
        usual = (
            "The station file comes before the raw files, and values with units need quotes, as "
            'in "15 min".'
        )
        line = re.search(r"line (\d+)", str(error))
        in_path = line and "\\" in text.split("\n")[int(line[1]) - 1] and "\0" not in text
        raise LidarError(
            f"{path} is not TOML: {error}. {_WINDOWS if in_path else usual}"
        ) from error
    except LidarError as error:
        raise LidarError(f"{path}: {error}") from error


def parse_station(text: str, folder: Path | Url, storage_options: Options = None) -> Station:
    """The station that a text describes, with paths counted from `folder`."""
    written = tomllib.loads(text)
    for name, given in written.items():
        _check_table(name, given)
    blanks = [
        f"{key} in [{name}]"
        for name, given in written.items()
        for key, value in given.items()
        if value == BLANK
    ]
    if blanks:
        raise LidarError(f'Give a value in place of "{BLANK}" for {", ".join(blanks)}.')
    _check_chain(written)
    written = {"open_raw": {}} | written
    storage_options = (
        written["open_raw"].pop("storage_options", None)
        if storage_options is None
        else storage_options
    )
    written["open_raw"].pop("storage_options", None)
    station = Station(written, {name: {} for name in _TABLES if name in written})
    for name, arguments in station.tables.items():
        for key, value in written[name].items():
            try:
                arguments[key] = one = _argument(key, value, folder, storage_options)
                if isinstance(one, Reference) and not one.is_nightly:
                    station.opened[name, key] = one.open(), one.digest()
                elif key == "dark" and one is not None:  # which open_raw reads itself
                    station.opened[name, key] = one, digest_of_files(one)
            except LidarError as error:
                raise LidarError(f"{key} in [{name}]: {error}") from error
    if storage_options is not None:
        station.tables["open_raw"]["storage_options"] = storage_options
    return station


def _named(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments after the data or path."""
    _, *rest = inspect.signature(function).parameters.values()
    return {one.name: one for one in rest if one.kind is not one.VAR_KEYWORD}


def _keys(table: str) -> dict[str, inspect.Parameter]:
    own = _named(open_raw if table == "open_raw" else getattr(LidarAccessor, table))
    if table in ELASTIC:
        own["channel"] = inspect.Parameter("channel", inspect.Parameter.KEYWORD_ONLY, default=None)
    return own | _keys(_PASSED_ON[table]) | own if table in _PASSED_ON else own


def _suggestion(name: str, options: Collection[str], form: str = "{}") -> str:
    if close := difflib.get_close_matches(name.lower(), options, n=1):
        return f"Did you mean {form.format(close[0])}?"
    return f"Choose from {', '.join(map(form.format, options))}."


def _check_table(name: str, given: Any) -> None:
    if not isinstance(given, dict):
        homes = [table for table in _TABLES if table == name or name in _keys(table)]
        lines = " or ".join(f"[{table}]" for table in homes or _TABLES[:1])
        fix = f"Put the settings under a line {lines}."
        raise LidarError(f"{name} stands outside any table. {fix}")
    if name not in _TABLES:
        raise LidarError(f"There is no table [{name}]. {_suggestion(name, _TABLES, '[{}]')}")
    for key, value in given.items():
        if key not in _keys(name):
            others = " or ".join(f"[{table}]" for table in _TABLES if key in _keys(table))
            elsewhere = f" ({key} is a key of {others}.)" if others else ""
            raise LidarError(
                f"[{name}] has no key {key!r}. {_suggestion(key, _keys(name))}{elsewhere}"
            )
        _check_switch(value, _keys(name)[key], f"{key} in [{name}]")


def _check_switch(value: Any, parameter: inspect.Parameter, place: str) -> None:
    """Python would take the text "false" for true."""
    if parameter.annotation in (bool, bool | None) and not isinstance(value, bool):
        raise LidarError(f"{place} is {value!r}. Write true or false, without quotes.")


def _check_chain(tables: Tables) -> None:
    if tables.keys().isdisjoint(MAIN_PRODUCTS):
        raise LidarError(
            "No retrieval is named. Add a table such as [temperature], [raman_temperature] or "
            "[fernald]; it may be empty."
        )
    used = [
        f"[{own[0]}]" for steps in CHAINS.values() if (own := [s for s in steps if s in tables])
    ]
    if len(used) > 1:
        raise LidarError(
            f"{' and '.join(used)} are of different chains. Write a station file for each."
        )
    for name, given in tables.items():
        supplied, source = SUPPLIED.get(name, ("", ""))
        for key, parameter in _keys(name).items():
            needed = parameter.default is parameter.empty and key not in given
            if needed and not (key == supplied and source in tables):
                other = f", or a table [{source}]" if key == supplied else ""
                raise LidarError(f"[{name}] lacks the key {key}. Add it{other}.")
    if "glue" in tables:
        _check_pairs(tables["glue"].get("low"), tables["glue"]["high"], "total_signal" in tables)
    if "estimate_dead_time" in tables and "correct_dead_time" not in tables:
        raise LidarError("[estimate_dead_time] only estimates. Add a line [correct_dead_time].")


def _check_pairs(low: Any, high: Any, are_added: bool) -> None:
    example = 'as in low = ["BT0", "BT1"] and high = ["BC0", "BC1"]'
    if isinstance(low, list) or isinstance(high, list):
        are_lists = isinstance(low, list) and isinstance(high, list)
        if not (are_lists and 0 < len(low) == len(high) == len(set(map(str, high)))):
            raise LidarError(
                f"[glue] needs a low channel for each high one, and each high one once, {example}."
            )
    elif are_added:
        raise LidarError(
            "[total_signal] adds two polarizations, but [glue] joins only one of them. "
            f"Glue both, {example}."
        )


def _argument(key: str, value: Any, folder: Path | Url, storage_options: Options) -> Any:
    def found(path: Any, given: Options = storage_options) -> str:
        if not isinstance(path, str):
            raise LidarError(f"{path!r} is no path. Give one in quotes.")
        if re.search(r"[\b\t\n\f\r]", path):
            raise LidarError(f"{path!r} holds a control character. {_WINDOWS}")
        if re.match(r"[A-Za-z]:[/\\]|\\\\", path) and os.name != "nt":
            raise LidarError(f"{path} is a path of Windows. Give the file's path on this machine.")
        place = located(path if is_url(path) else path.replace("\\", os.sep), given)
        is_whole = isinstance(place, Url) or place.is_absolute()
        return as_name(place if is_whole else folder / place.as_posix())  # type: ignore[union-attr]

    if value == "none":  # TOML has no None
        return None
    if key == "dark":
        return [found(one) for one in (value if isinstance(value, list) else [value])]
    if key in USUAL_READERS and isinstance(value, str) and is_path(key, value, folder):
        return Reference(USUAL_READERS[key], found(value), {})
    if key in USUAL_READERS and isinstance(value, Mapping):
        reader = next((name for name in value if name in READERS), None)
        if reader is None:
            raise LidarError(f"no reader is named. {_suggestion(next(iter(value), ''), READERS)}")
        options = {name: one for name, one in value.items() if name != reader}
        options = {name: None if one == "none" else one for name, one in options.items()}
        for name in options:
            if name not in (known := _named(READERS[reader])):
                fix = _suggestion(name, known) if known else "Leave it out."
                raise LidarError(f"{reader} has no key {name!r}. {fix}")
            if options[name] is not None:
                _check_switch(options[name], known[name], name)
        path = found(value[reader], options.pop("storage_options", storage_options))
        return Reference(READERS[reader], path, options)
    return value
