"""Read the cells of a text table: headings with their units, and numbers as people write them."""

import math
import re
import unicodedata
from typing import NamedTuple

_BRACKETED = re.compile(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}](.*)")
_SUFFIXED = re.compile(
    r"(.+?)(?:\s+in\s+|[\s_/,]+|(?=°)|(?<=[一-鿿])(?=[a-z]))"
    r"((?:°|deg(?:rees?)?)?[ _]?[^\s_/,]+)"
)
_UNITS = {
    "degC": r"(°|o|deg(rees?)?)?[ _.]?(c|celsius)|摄氏度",
    "degF": r"(°|o|deg(rees?)?)?[ _.]?(f|fahrenheit)",
    "K": r"(°|deg(rees?)?)?[ _.]?(k|kelvins?)",
    "hPa": r"h ?pa|mb|mbar|millibars?|百帕",
    "kPa": r"k ?pa",
    "Pa": r"pa|pascals?",
    "m": r"m|gpm|meters?|metres?|米|公尺",
    "km": r"km|gpkm|kilometers?|kilometres?|千米|公里",
    "ft": r"ft|feet",
}
_DATUM = re.compile(r"[ _,]*(a\.?m?\.?s\.?l\.?|msl|a\.?g\.?l\.?|above .*)$")
#: What a heading says of heights that do not count from the sea.
ABOVE_GROUND = re.compile(r"a\.?g\.?l|ground|station|lidar|[离距離]地", re.IGNORECASE)
_MISSING = re.compile(r"|-?nan|n/?a|n\.a\.|null|none|missing|m|[-/*?.—]+|#[a-z/0]+[!?]?", re.I)
FILLS = frozenset((-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -8888, -32768))
_WITH_UNITS = re.compile(r"(.*\d)\s*(\D+)")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{group} '][0-9]{{3}})+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eEdD][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
#: Traditional and Japanese characters that occur in headings, and Chinese brackets.
_SIMPLIFIED = str.maketrans(
    "時間號編數誤脈衝沖積計發離測觀標準確質記識誌備註釋說經緯長頂溫氣壓濕溼風點強達勢擬類訊雜聲"
    "個總徑幾門庫鐘當國臺灣東區協調爾採錄開結續係訂矯茲單砲【】\u3014\u3015",
    "时间号编数误脉冲冲积计发离测观标准确质记识志备注释说经纬长顶温气压湿湿风点强达势拟类讯杂声"
    "个总径几门库钟当国台湾东区协调尔采录开结续系订矫兹单炮[][]",
)


class Heading(NamedTuple):
    """What stands above a column."""

    #: `plain` and in lower case, its words separated by single blanks, without the units.
    name: str
    #: One of the usual spellings if the units are known, else as written; empty if there are none.
    units: str
    #: All that is written, for messages.
    text: str


def plain(text: str) -> str:
    """Text to compare: with plain signs for full-width ones, and in simplified Chinese."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIMPLIFIED)


def known_units(text: str) -> str | None:
    """The usual spelling of units of temperature, pressure or length, given in any letter case."""
    text = _DATUM.sub("", re.sub("^单位:? ?", "", plain(text).strip("()[]{} ")).lower())
    return next((units for units, rule in _UNITS.items() if re.fullmatch(rule, text)), None)


def heading(text: str) -> Heading:
    """Take apart a heading such as ``T (degC)``, ``T [K]``, ``T_C`` or ``T/°C``."""
    name, units = plain(text[:200]), ""
    if match := _BRACKETED.fullmatch(name):
        name, units = f"{match[1]} {match[3]}", known_units(match[2]) or match[2].strip()
        if not known_units(units) and (after := known_units(match[3])):
            name, units = f"{match[1]} {match[2]}", after  # as in "Height (MSL) [m]"
    elif (match := _SUFFIXED.fullmatch(_DATUM.sub("", name.lower()))) and known_units(match[2]):
        name, units = match[1], known_units(match[2]) or ""
    return Heading(" ".join(re.findall(r"[^\W_]+", name.lower())), units, text)


def bare(cell: str, units: str) -> str:
    """A cell without the units of its heading, which some people repeat."""
    match = None if cell[-1:].isdigit() else _WITH_UNITS.fullmatch(cell[:80])
    return match[1] if match and known_units(match[2]) == units else cell


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a word or a spreadsheet's error that stands for nothing."""
    return _MISSING.fullmatch(cell) is not None


def decimal_marks(cell: str) -> str:
    """The decimal marks under which a cell is a number: none, one, or both."""
    return "".join(mark for mark, rule in _NUMBER.items() if rule.fullmatch(cell))


def number(cell: str, decimal: str) -> float | None:
    """A cell's value, NaN for a mark of a missing one, and None if it is no number."""
    if not _NUMBER[decimal].fullmatch(cell):
        return math.nan if is_missing(cell) else None
    for group in ("," if decimal == "." else ".", " ", "'"):
        cell = cell.replace(group, "")
    value = float(cell.replace(",", ".").lower().replace("d", "e"))
    if math.isinf(value):
        return None
    return math.nan if value in FILLS else value
