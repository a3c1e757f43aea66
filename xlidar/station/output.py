"""The output folder: a subfolder for each night, which appears whole or not at all."""

import csv
import io
import itertools
import shutil
import tempfile
from pathlib import Path
from typing import Any

from xlidar.io.files.urls import Url
from xlidar.io.store.replacing import replace, workspace
from xlidar.station.chain import Outcome
from xlidar.station.quicklook import draw_quicklook
from xlidar.station.record import (
    MOVED,
    RECORD,
    SKIPPED,
    SKIPPED_PICTURES,
    Inputs,
    read_record,
    record_text,
    records_in,
)
from xlidar.waves.gw_table import in_words

EVENTS, SUPERSEDED = "gw_events.csv", ".superseded"


def write_night(output: Path | Url, outcome: Outcome, inputs: Inputs) -> None:
    """Write a night's products. Files that the user has put in its folder stay."""
    target = output / outcome.night.date
    if isinstance(target, Url):
        with tempfile.TemporaryDirectory() as folder:
            _upload(Path(folder), _fill(Path(folder), outcome, inputs), target, inputs)
    else:
        with workspace(target) as scratch:
            (scratch / "night").mkdir()
            written = _fill(scratch / "night", outcome, inputs)
            if target.exists():
                ours = {RECORD, MOVED, *written, *read_record(target / RECORD).get("written", ())}
                shutil.copytree(
                    target,
                    scratch / "night",
                    symlinks=True,
                    ignore=lambda parent, _: ours if Path(parent) == target else (),
                    dirs_exist_ok=True,
                )
            replace(scratch / "night", target)
    (output / SKIPPED / f"{target.name}.json").unlink(missing_ok=True)
    (output / SKIPPED_PICTURES / f"{target.name}.png").unlink(missing_ok=True)


def _fill(folder: Path, outcome: Outcome, inputs: Inputs) -> list[str]:
    """Write the products and their record in an empty folder. Gives the names of the products."""
    for name, product in outcome.products.items():
        product.lidar.save(folder / f"{name}.nc")
    draw_quicklook(outcome, folder / "quicklook.png")
    sizes = {path.name: path.stat().st_size for path in sorted(folder.iterdir())}
    notes = {"warnings": outcome.warnings, "cautions": outcome.cautions}
    notes |= {"bad_files": outcome.bad_files, "written": list(sizes)}
    text = record_text(inputs, **notes, sizes=sizes, events=_events(outcome))
    (folder / RECORD).write_text(text, "utf-8")
    return list(sizes)


def _upload(folder: Path, written: list[str], target: Url, inputs: Inputs) -> None:
    """The record goes last. Until then one stands there that has the next run do the night."""
    former = {MOVED, *read_record(target / RECORD).get("written", ())}
    write_text(target / RECORD, record_text(inputs, unfinished=True, written=[*former, *written]))
    for name in former - set(written):
        if "/" not in name:
            (target / name).unlink()
    for name in (*written, RECORD):
        (target / name).upload(folder / name)


def set_aside(output: Path | Url, date: str) -> Path | Url:
    """Move a night's folder out of the way, with all that is in it. Gives its new place."""
    places = (output / SUPERSEDED / f"{date}{f'-{n}' * bool(n)}" for n in itertools.count())
    place: Any = next(one for one in places if not one.is_dir())
    folder = output / date
    if isinstance(folder, Url):
        files = folder.files()
        for key, file in files.items():
            file.copy_to(place / key)
        for key in sorted(files, key=lambda key: (key == MOVED, key == RECORD)):
            files[key].unlink()
    else:
        place.parent.mkdir(exist_ok=True)
        folder.rename(place)
    return output / SUPERSEDED / str(place.name)


def remember_skip(output: Path | Url, outcome: Outcome, inputs: Inputs) -> None:
    """Note a night that gave nothing, so that it waits for other files or settings; and draw it."""
    if outcome.overviews:
        picture = output / SKIPPED_PICTURES / f"{outcome.night.date}.png"
        with tempfile.TemporaryDirectory() as folder:
            draw_quicklook(outcome, drawn := Path(folder, "quicklook.png"))
            if isinstance(picture, Path):
                picture.parent.mkdir(exist_ok=True)
            _write(picture, drawn.read_bytes())
    if isinstance(output, Path):
        (output / SKIPPED).mkdir(exist_ok=True)
    path = output / SKIPPED / f"{outcome.night.date}.json"
    write_text(path, record_text(inputs, reason=outcome.reason, bad_files=outcome.bad_files))


def _events(outcome: Outcome) -> list[dict[str, Any]]:
    if "gw_events" not in outcome.products:
        return []
    events = outcome.products["gw_events"]
    table = events.lidar.gw_table().assign(night=outcome.night.date)
    table.insert(0, "site", events.attrs.get("site", ""))
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    return table.astype(object).where(table.notna(), "").to_dict("records")


def gather_events(output: Path | Url) -> int:
    """Put the waves of every night in the folder in one table, and count them."""
    rows = [
        row | in_words(row)  # which the records of earlier releases lack
        for date, record in records_in(output).items()
        if record["events"] and not (output / date / MOVED).is_file()
        for row in record["events"]
        if row.get("night") == date
    ]
    text = io.StringIO()
    columns = dict.fromkeys(("site", "night", *(name for row in rows for name in row)))
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    path = output / EVENTS
    if not path.is_file() or path.read_bytes() != text.getvalue().encode("utf-8", "replace"):
        write_text(path, text.getvalue())
    return len(rows)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    if not isinstance(value, str):
        return value
    value = " ".join(value.splitlines())
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_text(path: Path | Url, text: str) -> None:
    """Write a file whole or not at all."""
    _write(path, text.encode("utf-8", "replace"))


def _write(path: Path | Url, content: bytes) -> None:
    if isinstance(path, Url):
        path.write_bytes(content)
        return
    with workspace(path) as scratch:
        (scratch / "text").write_bytes(content)
        replace(scratch / "text", path)
