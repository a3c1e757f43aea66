"""The output folder: a subfolder for each night, which appears whole or not at all."""

import contextlib
import csv
import io
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xlidar._version import __version__
from xlidar.io.store.replacing import replace, workspace
from xlidar.station.chain import Outcome
from xlidar.station.quicklook import draw_quicklook

RECORD, EVENTS = "night.json", "gw_events.csv"
_SKIPPED = ".skipped"

#: A night's `settings` and the stamps of its raw `files`.
Inputs = Mapping[str, Any]


@dataclass(frozen=True)
class Standing:
    """What earlier runs did with a night: "new", "done", "skipped" or "outdated", and why."""

    state: str
    reason: str = ""
    #: Whether doing it again loses nothing: it is ours, and all its raw files are still there.
    renewable: bool = False


def standing(output: Path, date: str, inputs: Inputs) -> Standing:
    """Compare a night with the record of it."""
    folder = output / date
    if not folder.exists():
        record = _read(output / _SKIPPED / f"{date}.json")
        same = record and record.get("version") == __version__ and not _changes(record, inputs)
        return Standing("skipped", record.get("reason", "")) if same else Standing("new")
    record = _read(folder / RECORD)
    if not record:
        return Standing("outdated", f"{folder} exists, without a readable {RECORD}")
    changes = _changes(record, inputs)
    if missing := [name for name in record["written"] if not (folder / name).is_file()]:
        changes.append(f"it lacks {', '.join(missing)}")
    whole = {one[0] for one in record["files"]} <= {one[0] for one in inputs["files"]}
    return Standing("outdated", "; ".join(changes), whole) if changes else Standing("done")


def _read(path: Path) -> dict[str, Any]:
    """A record, or nothing if it is absent or damaged."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(path.read_text("utf-8"))
        return record | {
            "settings": dict(record["settings"]),
            "files": [[str(name), int(size), int(time)] for name, size, time in record["files"]],
            "written": list(map(str, record["written"])),
            "events": [dict(row) for row in record["events"]],
        }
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


def _record(inputs: Inputs, **more: Any) -> str:
    empty: dict[str, Any] = {"written": [], "events": []}
    return json.dumps({"version": __version__, **empty, **more, **inputs}, indent=1)


def write_night(output: Path, outcome: Outcome, inputs: Inputs) -> None:
    """Write a night's products. Files that the user has put in its folder stay."""
    target = output / outcome.night.date
    with workspace(target) as scratch:
        folder = scratch / "night"
        folder.mkdir()
        for name, product in outcome.products.items():
            product.lidar.save(folder / f"{name}.nc")
        draw_quicklook(outcome, folder / "quicklook.png")
        written = sorted(path.name for path in folder.iterdir())
        notes = {"warnings": outcome.warnings, "cautions": outcome.cautions}
        text = _record(inputs, **notes, written=written, events=_events(outcome))
        (folder / RECORD).write_text(text, "utf-8")
        if target.exists():
            ours = {RECORD, *written, *_read(target / RECORD).get("written", ())}
            shutil.copytree(
                target,
                folder,
                symlinks=True,
                ignore=lambda parent, _: ours if Path(parent) == target else (),
                dirs_exist_ok=True,
            )
        replace(folder, target)
    (output / _SKIPPED / f"{target.name}.json").unlink(missing_ok=True)


def remember_skip(output: Path, outcome: Outcome, inputs: Inputs) -> None:
    """Note a night that gave nothing, so that it waits for other files or settings."""
    (output / _SKIPPED).mkdir(exist_ok=True)
    path = output / _SKIPPED / f"{outcome.night.date}.json"
    write_text(path, _record(inputs, reason=outcome.reason))


def _events(outcome: Outcome) -> list[dict[str, Any]]:
    if "gw_events" not in outcome.products:
        return []
    events = outcome.products["gw_events"]
    table = events.lidar.gw_table().assign(night=outcome.night.date)
    table.insert(0, "site", events.attrs.get("site", ""))
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    return table.astype(object).where(table.notna(), "").to_dict("records")


def gather_events(output: Path) -> int:
    """Put the waves of every night in the folder in one table, and count them."""
    rows = [row for path in sorted(output.glob(f"[0-9]*/{RECORD}")) for row in _events_in(path)]
    text = io.StringIO()
    columns = dict.fromkeys(("site", "night", *(name for row in rows for name in row)))
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    path = output / EVENTS
    if not path.is_file() or path.read_bytes() != text.getvalue().encode("utf-8", "replace"):
        write_text(path, text.getvalue())
    return len(rows)


def _events_in(path: Path) -> list[dict[str, Any]]:
    # A copy of a night's folder under another name is not another night.
    return [row for row in _read(path).get("events", ()) if row.get("night") == path.parent.name]


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    if not isinstance(value, str):
        return value
    value = " ".join(value.splitlines())
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    with workspace(path) as scratch:
        (scratch / "text").write_bytes(text.encode("utf-8", "replace"))
        replace(scratch / "text", path)
