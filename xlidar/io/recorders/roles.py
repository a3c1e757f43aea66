"""What the heading of a column says that it holds, in English or Chinese."""

import re
from collections.abc import Sequence

from xlidar.io.files.cells import ABOVE_GROUND, Heading, known_units, plain
from xlidar.io.files.errors import BadFileError
from xlidar.io.files.table_times import moment

VERTICAL = ("altitude", "range", "height")
METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048}
COUNTS = re.compile(r"count|signal|photon|计数|光子|信号|回波")
#: A heading that has one of these words is about time.
TIMED = re.compile(r"\b(date|time|stamp)+\b|日期|时间|时刻|(北京|世界|地方|当地|本地|标准)时")

#: The names of the columns over which a time may be spread. A zone may follow each.
TIME_PARTS = (
    "year|yr|yyyy|年份?",
    "month|mon|月份?",
    "day|日",
    "hours?|hr|小?时",
    "minutes?|min|分钟?",
    "seconds?|secs?|秒",
)

_DATUM = r"( (a ?m? ?s ?l|msl|a ?g ?l|above .*|海拔|[离距]地面?))?"
#: What a column's name may say that it holds. Any other column holds counts.
_ROLES = {
    "altitude": rf"(geometric )?(altitude|alt|z|海拔|海拔高度|几何高度){_DATUM}",
    "height": rf"(height|h|höhe|hoehe|altura|([离距]地面?|探测)?高度){_DATUM}",
    "range": r"range|distance|(探测|径向)?距离|斜距",
    "time": r"(date|time|date ?time|time ?stamp|utc?|gmt|bjt|[cijkl]st|lt|日期|时间)"
    r"( (utc?|gmt|local)( \d+)*)?",
    "shots": r"(laser |n ?|(num|number|no) (of )?)?(shots|pulses)|(shot|pulse) (count|number)s?"
    r"|(激光|雷射)?(累[积加计]|积分|发射)?(激光)?(脉冲[个次总]?数[量目]?|[发炮]数)|(累[积加计]|发射)次数",
    "zenith": r"zenith.*|天顶[角距].*",
    "elevation": r"elev(ation)? angle|仰角|高度角",
    "ignored": r"|unnamed.*|(range )?bins?( .*)?|index|idx|no|nr|id|(row|line|serial)( n(o|umber))?"
    rf"|notes?|remarks?|comments?|{'|'.join(TIME_PARTS)}|(hours?|小?时) (utc?|gmt|bjt|[a-z]?[sl]t)"
    r"|m?jd|doy|datenum|epoch|unix|utc? hours?|delay|dark( counts?| current)?|sd|\u03c3|\u03b4\D.*"
    r"|(.* )?(err|errors?|sigma|std|stdev|unc|uncertainty|snr|flag|background|bg|bkg|noise|duration"
    r"|energy|station|site|lat|lon|latitude|longitude|wavelength|zenith|azimuth|overlap"
    r"|(integration|accumulation|exposure|dead) time)( .*)?"
    r"|行|暗(计数|电流)|.*重叠.*|.*[序编行]号|序列号?|索引|(距离)?[门库]号?|备注|注释|说明"
    r"|.*(误差|偏差|标准差|方差|不确定|信噪比|讯噪比|标[志识记]|质控|背景|本底|噪[声音]|杂讯|时长|能量"
    r"|站[点名号]|[台测]站|[经纬]度|方位角|(积分|累[积加计]|持续|死区?)时间).*|(激光)?波长",
    "corrected": r"(.* )?(rcs|nrb|range ?corr).*|(.* )?p ?[rz] ?2( .*)?|"
    r".*距离(平方|[校修订矫]正).*",
    "product": r"t|p|rh|lr|(.* )?(temp|pres|dew|humid|wind|dens|rho|ratio|depol|extinc|backsc|beta"
    r"|alpha|geopot).*|.*(温度|气温|气压|压[力强]|湿度|露点|风[速向]|密度|混合比"
    r"|散射比|雷达比|退偏|消光|散射系数|位势).*",
}
_RATE = re.compile(
    r"(?<![a-z])([kmg]?hz|[km]?cps|rate|per s(ec|econd|hot)?)(?![a-z])|/ ?(s|shot)\b"
    r"|计数率|[每/](秒|脉冲|发)|赫兹|兆赫"
)
_LOGARITHM = re.compile(r"(?<![a-z])(ln|lg|log)(?![a-z])|[(\[]db[)\]]|对数", re.I)
_TIMES_SQUARE = re.compile(r"[*·\u00d7] ?(r|z|h|range) ?(\^|\*\*)?2|[rz](\^|\*\*)2", re.I)
_ANALOG = re.compile(r"(?<![a-z])(mv(?![a-z])|analog|bt\d)|[(\[]v[)\]]|模拟|类比|毫伏", re.I)
#: In "counts_C" or "channel M" the letter is a label, not degrees or metres.
_LETTERED = re.compile(rf"(.*({COUNTS.pattern}).*|ch|channel|通道|\d+(nm)?)[ _][cfkm]", re.I)


def role_of(one: Heading) -> str:
    """A key of `_ROLES`, or "counts"."""
    role = next((role for role, rule in _ROLES.items() if re.fullmatch(rule, one.name)), "counts")
    text = plain(one.text[:200])
    if role in ("counts", "corrected") and _LOGARITHM.search(text):
        return "product"
    if role == "counts" and _TIMES_SQUARE.search(text):
        return "corrected"
    if role in ("altitude", "height"):
        if ABOVE_GROUND.search(text):
            return "height"
        if re.search(r"[am]\.?s\.?l|sea|海拔|海平面", text, re.IGNORECASE):
            return "altitude"
    if re.fullmatch("elev(ation)?", one.name) and re.match("deg|°|rad", one.units.lower()):
        return "elevation"
    if role == "counts" and TIMED.search(one.name) and not COUNTS.search(one.name):
        return "counts" if moment(text) else "time"
    measured = known_units(one.units) and not _LETTERED.fullmatch(text)
    return "product" if role == "counts" and measured else role


def roles_of(headings: Sequence[Heading]) -> list[str]:
    """The role of each column, beside the others."""
    roles = [role_of(one) for one in headings]
    if sum(role in VERTICAL for role in roles) < 2:
        return roles
    # Beside another vertical column, a bare H is the high channel.
    named = zip(headings, roles, strict=True)
    return ["counts" if one.text.lower() == "h" else role for one, role in named]


def label_of(one: Heading) -> str:
    """A heading as it is written, without units that only say what it is."""
    return re.sub(r"(?i)(?<=\S)\s*[(\[](counts?|mv|1|-)[)\]]$", "", one.text[:200])


def signal_name(channels: Sequence[Heading]) -> str:
    """The variable that these channels make. Logarithms, and counts as rates, are refused."""
    corrected = [one.text for one in channels if role_of(one) == "corrected"]
    if 0 < len(corrected) < len(channels):
        raise BadFileError(
            f"has a range-corrected signal under {corrected[0]!r}, and other signals that do not "
            "say so. Open them apart with channels=, or head them alike with columns="
        )
    for one in channels:
        if _LOGARITHM.search(plain(one.text)):
            raise BadFileError(
                f"has logarithms under {one.text!r}. Save the signal itself, or choose other "
                "channels="
            )
        if not corrected and _RATE.search(plain(one.text).lower()):
            raise BadFileError(
                f"has rates under {one.text!r}, but photon noise follows from sums. "
                "Multiply a rate in Hz by the shots and the seconds of one bin, or counts per shot "
                "by the shots, and head the column 'counts'; or choose other channels="
            )
    return "range_corrected_signal" if corrected else "counts"


def detection_of(channels: Sequence[Heading]) -> list[str] | None:
    """How each channel detects, if any says that it is analog."""
    analog = [_ANALOG.search(plain(one.text)) for one in channels]
    return ["analog" if one else "photon" for one in analog] if any(analog) else None
