"""What the words around a time say of its zone. A word that is not understood leaves it open."""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence

from xlidar.io.files.cells import plain
from xlidar.io.files.clock import time_zone
from xlidar.io.files.errors import BadFileError
from xlidar.model.errors import LidarError


def _words(latin: str, chinese: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{latin})(?![a-z])|{chinese}", re.IGNORECASE)


#: Only names with one meaning and no summer time: CST, IST and BST each stand for three zones.
_HOURS = {
    _words(
        r"bjt|(beijing|china|hong ?kong|taipei|taiwan)([ _]standard)?|hkt|sgt",
        "(北京|中国|香港|台北|台湾)(标准)?时间?|东[八8]时?区",
    ): 8,
    _words(r"jst|kst|(japan|korea)([ _]standard)?", "(日本|东京)(标准)?时间?"): 9,
    _words(
        r"utc?|gmt|z|zulu|(coordinated )?universal",
        "(协调世界|世界协调|世界|格林[尼威]治)(标准)?时间?",
    ): 0,
}
_OFFSET = re.compile(
    r"(?:(?<![a-z])(?:utc?|gmt) ?|(?:^|(?<=[(\[]))(?=.\d))([-+]) ?(\d\d?)(?::?(\d\d)|(\.[05]))?"
    r"(?: ?h(?:ours?|rs?)?)?(?![\w.:])",
    re.IGNORECASE,
)
_REGION = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
#: Words that say what a time is or how it is written, and nothing of the clock.
_NEUTRAL = _words(
    r"(date|time|stamp|zone)+s?|iso ?(8601)?|of|and|in|obs|observation|measurement|profile|launch"
    r"|release|sounding|start|begin|end|stop|mid|middle|cent(er|re)|24 ?h|datenum|datevec|posix"
    r"|(yy|mm|dd|hh|ss|mi|mon)[ymdhstf]*|[ymdhs](?=[-/:.])|(?<=[-/:.])([ymdhs]|f+)",
    "日期|时间戳?|时刻|时区|观测|探测|测量|采集|记录|施放|放球|开始|起始|结束|[年月日时分秒]",
)
_LABELLED = re.compile(r"\W*(?:time[ _]?zone|tz|时区)\s*[:=,;\t](.*)", re.IGNORECASE)
_MENTIONED = re.compile(
    r"(?<![A-Za-z])(BJT|[A-Z]ST|LT|(?i:(local|beijing)( \w+)? time|(utc?|gmt) ?[-+] ?\d+))"
    r"(?![A-Za-z])|(北京|地方|当地|本地)时间?|东八区"
)


def zone_in(
    words: str, given: datetime.tzinfo | None, titles: Sequence[str] = ()
) -> datetime.tzinfo:
    """The zone of times that stand with these words, under these titles.

    Where they leave it open, it is the one `given` by the user; where they are silent, that or UTC.
    """
    zones, unknown = _said(words)
    if not zones and not unknown:
        lines = [plain(line[:200]) for line in titles]
        if labelled := [match[1].strip() for match in map(_LABELLED.fullmatch, lines) if match]:
            words = " ".join(labelled)
            zones, unknown = _said(words)
        elif mention := next(filter(None, map(_MENTIONED.search, lines)), None):
            words, unknown = mention.string, True  # which may be about another time
    if len(zones) == 1 and not unknown:
        return zones.pop()
    if given is None and (zones or unknown):
        raise BadFileError(
            f"has {words.strip()[:80]!r} with its times, which does not tell their zone for "
            "certain. Pass timezone=, such as 'Asia/Shanghai', 'UTC+05:30' or 'UTC'"
        )
    return given or datetime.UTC


@functools.lru_cache(maxsize=64)
def names_a_zone(words: str) -> bool:
    """Whether words tell one zone for certain."""
    zones, unknown = _said(words)
    return len(zones) == 1 and not unknown


def _said(words: str) -> tuple[set[datetime.tzinfo], bool]:
    """The zones that words name, and whether another word casts doubt on them."""
    words = plain(words[:400])
    zones: set[datetime.tzinfo] = set()
    for match in _REGION.finditer(words):
        with contextlib.suppress(LidarError):
            zones.add(time_zone(match[0]))
            words = words.replace(match[0], " ")
    for match in _OFFSET.finditer(words):
        minutes = match[3] or ("30" if match[4] == ".5" else "00")
        with contextlib.suppress(LidarError):
            zones.add(time_zone(f"{match[1]}{match[2]}:{minutes}"))
            words = words.replace(match[0], " ")
    spelled_out = bool(zones)
    for name, hours in _HOURS.items():
        words, found = name.subn(" ", words)
        if found:
            zones.add(datetime.timezone(datetime.timedelta(hours=hours)))
    rest = _NEUTRAL.sub(" ", words)
    # In "CST (UTC+8)" the offset explains the word.
    return zones, bool(re.search(r"\d" if spelled_out else r"[^\W_]", rest))
