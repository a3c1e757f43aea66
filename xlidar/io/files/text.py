"""From a file's bytes to its lines, however it was packed and encoded."""

import codecs
import gzip
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import IO

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.urls import Url

#: Packed files that unpack to more than this are refused.
MOST_BYTES = 2**30
#: Beyond its first few MiB, no table packs better than this.
_MOST_PACKING, _ALWAYS_ALLOWED = 100, 4 * 2**20

# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Stand-ins for the degree and minus signs; a stray byte-order mark; DOS's end of file.
_LOOKALIKES = {0xBA: "°", 0x2DA: "°", 0x2212: "-", 0x2013: "-", 0xFEFF: "", 0x1A: ""}


def read_bytes(path: Path | Url, member: str | None = None, *, can_choose: bool = True) -> bytes:
    """The content of a plain or gzipped file, or of a zip archive's only or named `member`.

    `can_choose` says whether the user's call has an argument that names one.
    """
    try:
        with path.open("rb") as file:
            head, size = file.read(4), file.seek(0, 2)
            file.seek(0)
            if head.startswith(b"\x1f\x8b"):
                with gzip.open(file) as unpacked:
                    return _limited(unpacked, size)
            if head == b"PK\x03\x04":
                with (
                    zipfile.ZipFile(file) as archive,
                    archive.open(_only(archive, member, can_choose)) as one,
                ):
                    return _limited(one, size)
            return _limited(file, size)
    except BadFileError:
        raise
    except (EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise BadFileError(f"is damaged or cut short ({error}). Fetch it again") from None
    except (OSError, RuntimeError) as error:
        raise BadFileError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _limited(file: IO[bytes] | gzip.GzipFile, size: int) -> bytes:
    blocks: list[bytes] = []
    while block := file.read(2**20):
        blocks.append(block)
        if len(blocks) * 2**20 > MOST_BYTES:
            raise BadFileError(f"holds more than {MOST_BYTES >> 20} MiB. Split it")
        if (len(blocks) - 1) * 2**20 > max(_ALWAYS_ALLOWED, _MOST_PACKING * size):
            raise BadFileError(
                f"unpacks to more than {_MOST_PACKING} times its size. If that is right, unpack it"
            )
    return b"".join(blocks)


def _only(archive: zipfile.ZipFile, member: str | None, can_choose: bool) -> str:
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise BadFileError("is a spreadsheet or a document. Save the table as CSV")
    if member in names or (member is None and len(names) == 1):
        name = member or names[0]
        # The other methods cannot be unpacked a block at a time, so no limit would hold.
        if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadFileError("is packed by a method other than deflate. Unpack it")
        return name
    fix = "Name one of them with member=" if can_choose else "Unpack it"
    raise BadFileError(f"holds the files {names[:12]}. {fix}")


def lines_of(content: bytes, encoding: str | None = None) -> list[str]:
    """The lines, empty ones too, with full-width and typographic signs made plain."""
    try:
        text = content.decode(encoding) if encoding else _decoded(content)
    except (LookupError, UnicodeError) as error:
        raise BadFileError(f"cannot be decoded ({error}). Give the right encoding=") from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise BadFileError("is not text, or is damaged. Give a text file")
    if not text.strip():
        raise BadFileError("is empty. Fetch or export it again")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def opening_text(head: bytes) -> str:
    """The first bytes of a file as text, to tell its format by. Binary files give NUL."""
    return _decoded(head).replace("\r\n", "\n").replace("\r", "\n")


def _decoded(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 4 * low.count(0):
            return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeError:
        pass
    # Digits and separators are the same in all code pages, so a wrong guess changes no number.
    # Chinese has its high bytes in pairs; in Western text, such as "°C", they stand alone.
    runs = re.findall(rb"[\x80-\xff]+", content)
    chinese = 2 * sum(len(run) > 1 for run in runs) > len(runs)
    if chinese:
        try:
            return content.decode("gb18030")
        except UnicodeError:
            pass
    return content.decode("cp1252", "replace")
