"""The record of a night, and what it says beside the files and settings of a new run."""

import contextlib
import datetime
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xlidar._version import __version__
from xlidar.io.files.paths import files_in
from xlidar.io.files.urls import Url

RECORD, SKIPPED = "night.json", ".skipped"
SKIPPED_PICTURES = "skipped"
#: In the folder of a night whose profiles now belong to another, so that they count once.
MOVED = "moved.txt"

#: A night's `settings`, the stamps of its raw `files`, and numbers for its `profiles`.
Inputs = Mapping[str, Any]


@dataclass(frozen=True)
class Standing:
    """What earlier runs did with a night: "new", "done", "skipped" or "outdated", and why."""

    state: str
    reason: str = ""
    #: Whether doing it again loses nothing: it is ours, and all its profiles are still given.
    renewable: bool = False
    #: The names of the raw files that it was made from.
    names: frozenset[str] = frozenset()


def standing(output: Path | Url, date: str, inputs: Inputs, heirs: Iterable[Inputs]) -> Standing:
    """Compare a night with the record of it. `heirs` are nights that have taken profiles of it."""
    folder = output / date
    if not folder.is_dir() and not folder.is_file():
        record = read_record(output / SKIPPED / f"{date}.json")
        same = record and record.get("version") == __version__ and not _changes(record, inputs)
        return Standing("skipped", record.get("reason", "")) if same else Standing("new")
    record = read_record(folder / RECORD)
    if not record:
        return Standing("outdated", f"{folder} exists, without a readable {RECORD}")
    if record.get("unfinished"):
        return Standing("new")
    changes = _changes(record, inputs)
    sizes = {key: one.stat().st_size for key, one in files_in(folder).items() if one.is_file()}
    due = record["sizes"]  # of which the first release kept none
    if missing := [name for name in record["written"] if name not in sizes]:
        changes.append(f"it lacks {', '.join(missing)}")
    if short := [
        n for n in record["written"] if n in sizes and sizes[n] < due.get(n, n.endswith(".nc"))
    ]:
        changes.append(f"{', '.join(short)} is empty or cut short")
    if not changes:
        return Standing("done")
    whole = is_held(record, [inputs, *heirs])
    if not whole:
        changes.append("some of its profiles are no longer given, so only --overwrite redoes it")
    return Standing("outdated", "; ".join(changes), whole, frozenset(f[0] for f in record["files"]))


def is_held(record: Inputs, nights: list[Inputs]) -> bool:
    """Whether some nights hold all the profiles that a record's was made from."""
    files = [stamp for night in nights for stamp in night["files"]]
    if "profiles" not in record:  # as the first release wrote it
        return Counter(one[0] for one in record["files"]) <= Counter(one[0] for one in files)
    if set(record["profiles"]) <= {time for night in nights for time in night["profiles"]}:
        return True
    # The times in tables depend on how they are read.
    reread = _of_reading(record) != _of_reading(nights[0])
    return reread and Counter(map(tuple, record["files"])) <= Counter(map(tuple, files))


def heirs_of(record: Inputs, date: str, nights: Mapping[str, Inputs], *, spans: bool) -> list[str]:
    """The other nights to which a new longitude or time zone has moved a record's profiles.

    With `spans`, a file may hold several nights, and its times depend on the station file.
    """
    profiles = set(record.get("profiles", ()))
    own = set(map(tuple, nights[date]["files"])) if date in nights else set()
    strayed = set(map(tuple, record["files"])) - own if spans or not profiles else set()
    heirs = []
    for other, night in nights.items():
        if other == date or abs(_day(other) - _day(date)) > 2:
            continue
        reread = _of_reading(record) != _of_reading(night)
        by_file = reread and not strayed.isdisjoint(map(tuple, night["files"]))
        if by_file or not profiles.isdisjoint(night["profiles"]):
            heirs.append(other)
    return heirs


def _day(date: str) -> int:
    return datetime.date.fromisoformat(date).toordinal()


def _of_reading(night: Inputs) -> dict[str, str]:
    return {key: text for key, text in night["settings"].items() if key.startswith("[open_raw] ")}


def records_in(output: Path | Url) -> dict[str, dict[str, Any]]:
    """By date, the record of each night in the output folder."""
    if isinstance(output, Url):
        paths: list[Any] = [one for one in (output / f"*/{RECORD}").matches() if one.name == RECORD]
    else:
        paths = sorted(output.glob(f"*/{RECORD}"))
    # A copy of a night's folder under another name is not another night.
    dated = (
        path for path in paths if re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])-[0-3]\d", path.parent.name)
    )
    return {path.parent.name: record for path in dated if (record := read_record(path))}


def read_record(path: Path | Url) -> dict[str, Any]:
    """A record, or nothing if it is absent or damaged."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record: dict[str, Any] = json.loads(path.read_bytes())
        later = {"profiles": list(map(int, record["profiles"]))} if "profiles" in record else {}
        return (
            record
            | later
            | {
                "settings": dict(record["settings"]),
                "files": [
                    [str(name), int(size), int(time)] for name, size, time in record["files"]
                ],
                "written": list(map(str, record["written"])),
                "sizes": {name: int(size) for name, size in dict(record.get("sizes", {})).items()},
                "events": [dict(row) for row in record["events"]],
            }
        )
    return {}


def _changes(record: Inputs, inputs: Inputs) -> list[str]:
    changes = []
    before, now = len(record["files"]), len(inputs["files"])
    if before != now:
        changes.append(f"it has {now} raw files, and was made from {before}")
    elif record["files"] != inputs["files"]:
        changes.append("its raw files have changed")
    old, new = record["settings"], inputs["settings"]
    if keys := [key for key in {**old, **new} if old.get(key) != new.get(key)]:
        changes.append(f"the settings have changed: {', '.join(keys)}")
    return changes


def record_text(inputs: Inputs, **more: Any) -> str:
    """The content of a record."""
    empty: dict[str, Any] = {"written": [], "events": []}
    return json.dumps({"version": __version__, **empty, **more, **inputs}, indent=1)
