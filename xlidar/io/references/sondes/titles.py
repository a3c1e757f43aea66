"""The time and the place of a release, from the lines of text around a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlidar.io.files.table_times import MONTHS, moment
from xlidar.io.references.sondes.position import ANGLE, degrees, release_point, written

#: The University of Wyoming's, on the retired pages and the current ones.
WYOMING_TITLE = re.compile(
    r"Observations\s(?:for\s.{1,80}?\s)?\s*at\s+(\d\d?):?(\d\d)?\s*(?:Z|UTC)\s+"
    r"(\d\d?\s+[a-z]{3,9}\s+\d{4}|\d[-/.\d]{7,9})",
    re.IGNORECASE,
)
_RELEASE = re.compile(r"release|launch|施放|放球", re.IGNORECASE)
_EVENT = r"balloon|sonde|sounding|ascent|release|launch|start|obs\w*|nominal|of|actual|utc|local"
_WHEN = re.compile(
    rf"\W*(?P<label>(?:(?:{_EVENT})[ _]?)*(?:date|datum|time|release|launch|started"
    r"|(?:施放|放球|观测|探测|探空|资料|北京|世界)?(?:日期|时间))(?:[(\[][^)\]]*[)\]]|[^\d:=,;\t])*?)"
    rf"[\s:=,;\"|]+(?P<value>(?:(?:{'|'.join(MONTHS)})[a-z]*[ .,]+)?\d.*?|[-/]*)[\s,;\"|]*",
    re.IGNORECASE,
)
_WHERE = {
    axis: re.compile(
        rf"(?<![a-z])(?P<label>(?:{names})\s*(?:[(\[][^)\]]*[)\]])?)[\s:=,;\"|]*(?P<angle>{ANGLE})",
        re.IGNORECASE,
    )
    for axis, names in {
        "latitude": r"lat(?:itude)?|纬度|[北南]纬",
        "longitude": r"lon(?:g|gitude)?|经度|[东西]经",
    }.items()
}
_ELSEWHERE = re.compile(r"burst|landing|terminat|\b(end|last|max|min)\b", re.IGNORECASE)
_OF_THE_FILE = re.compile(
    r"export|creat|process|generat|print|version|modif|report|download|request|saved|calibrat"
    r"|导出|生成|制作",
    re.IGNORECASE,
)
_LONGEST = 200


class Stated(NamedTuple):
    """A date, a time or both, as written, and what they are called."""

    label: str
    value: str


def wyoming_time(title: re.Match[str]) -> str:
    """The time in a match of `WYOMING_TITLE`, with the date first."""
    return f"{' '.join(title[3].split())} {title[1]}:{title[2] or '00'}"


def stated_times(lines: Sequence[str]) -> list[Stated]:
    """What the lines say of the time; only of the release, if any line speaks of that."""
    found = []
    for line in of_the_flight(lines):
        if match := WYOMING_TITLE.search(line):
            found.append(Stated("nominal time (UTC)", wyoming_time(match)))
        elif (match := _WHEN.fullmatch(line)) and (
            re.search("date|datum|time|日期|时间", match["label"], re.IGNORECASE)
            or moment(match["value"])
        ):
            found.append(Stated(match["label"], match["value"]))
    return [one for one in found if is_of_release(one)] or found


def of_the_flight(lines: Sequence[str]) -> list[str]:
    """The lines, but for those that tell only of the file or of the flight's end."""
    tidy = (re.sub(r" {2,}", " ", line[:_LONGEST]).replace("\uff1a", ":") for line in lines)
    return [
        line
        for line in tidy
        if _RELEASE.search(line) or not (_OF_THE_FILE.search(line) or _ELSEWHERE.search(line))
    ]


def is_of_release(stated: Stated) -> bool:
    """Whether the label leaves no doubt that the release is meant."""
    return _RELEASE.search(stated.label) is not None


def stated_place(lines: Sequence[str]) -> tuple[tuple[float, float], str]:
    """The latitude and longitude in the lines, NaN if none, and the words for their units."""
    lines = [line[:_LONGEST] for line in lines if not _ELSEWHERE.search(line)]
    lines.sort(key=lambda line: _RELEASE.search(line) is None)
    angles, words = {}, ""
    for axis, rule in _WHERE.items():
        if match := next(filter(None, map(rule.search, lines)), None):
            size, units = written(match["angle"])
            units = f"{match['label']} {units}"
            angles[axis], words = np.ravel(degrees(size, units)), f"{words} {units}"
    return release_point(angles), words
