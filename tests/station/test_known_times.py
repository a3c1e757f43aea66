"""A rerun parses only the tables that have changed."""

import os
from pathlib import Path

import pytest

from xlidar.station import nights


def write(name, day):
    rows = "".join(f"2020-03-0{day} 20:00:00.5,{z},9\n" for z in (1000, 2000))
    Path(name).write_text(f"time,altitude (m),low\n{rows}")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the nights, and the names of the files that were opened for them."""
    monkeypatch.chdir(tmp_path)
    write("a.csv", 4), write("b.csv", 5)
    opened, open_raw = [], nights.open_raw

    def noted(path, **options):
        opened.append(Path(path).name)
        return open_raw(path, **options)

    def run(**options):
        opened.clear()
        found, bad, unused = nights.find_nights(".", {"longitude": 0, **options}, Path("out"))
        assert not bad
        assert not unused
        return found, list(opened)

    monkeypatch.setattr(nights, "open_raw", noted)
    return run


def test_only_what_has_changed_is_parsed(run):
    first, opened = run()
    assert opened == ["a.csv", "b.csv"]
    assert run() == (first, [])
    write("b.csv", 7)
    os.utime("b.csv", (1e9, 1e9))
    found, opened = run()
    assert [night.date for night in found] == ["2020-03-04", "2020-03-07"]
    assert opened == ["b.csv"]
    assert run(timezone="UTC+01:00")[1] == ["a.csv", "b.csv"]


@pytest.mark.parametrize("content", ["", "[1]", '{"a": 1}', '{"a": [[1e999], "x"]}'])
def test_damaged_notes_are_made_again(run, content):
    first = run()
    Path("out/.times.json").write_text(content)
    assert run() == first
    assert run()[1] == []
