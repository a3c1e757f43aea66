"""From a file's bytes to its lines, however it was packed and encoded."""

import codecs
import contextlib
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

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
_LOOKALIKES = {"\xba": "°", "\u02da": "°", "\u2212": "-", "\u2013": "-", "\ufeff": "", "\x1a": ""}
# Normalising would do these too, but slowly: full-width comma, colon and blank; unbreakable blank.
_LOOKALIKES |= {"\uff0c": ",", "\uff1a": ":", "\u3000": " ", "\xa0": " "}
#: GBK, Big5 and Shift JIS decode each other's bytes, so the words that come out must tell.
_EASTERN = ("gb18030", "cp950", "cp932")
_USUAL_WORDS = re.compile(
    "高度|海拔|距[离離]|[时時][间間刻]|日期|[序编編信訊][号號]|光子|[计計][数數]|通道|背景|[误誤]差"
    "|脉冲|脈衝|[温溫]度|[气氣気][温溫压壓圧]"
)
_PIECE = 2**20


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
            _check_length(size)
            return file.read(size)
    except BadFileError:
        raise
    except (EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise BadFileError(f"is damaged or cut short ({error}). Fetch it again") from None
    except (OSError, RuntimeError) as error:
        raise BadFileError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _limited(file: IO[bytes] | gzip.GzipFile, size: int) -> bytes:
    content = io.BytesIO()  # which hands its bytes over without a copy
    while block := file.read(2**20):
        before = content.tell()
        _check_length(before + content.write(block))
        if before > max(_ALWAYS_ALLOWED, _MOST_PACKING * size):
            raise BadFileError(
                f"unpacks to more than {_MOST_PACKING} times its size. If that is right, unpack it"
            )
    return content.getvalue()


def _check_length(length: int) -> None:
    if length > MOST_BYTES:
        raise BadFileError(f"holds more than {MOST_BYTES >> 20} MiB. Split it")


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


class Lines(Sequence[str]):
    """The lines of a text that is kept as UTF-8, since a string for each takes thrice the room."""

    def __init__(self, text: bytearray) -> None:
        """`text` ends in a line feed. Whatever is put after that is no line."""
        self.text = text
        signs = np.frombuffer(text, np.uint8)
        pieces = range(0, len(text), _PIECE)
        feeds = [np.flatnonzero(signs[at : at + _PIECE] == ord("\n")) + (at + 1) for at in pieces]
        #: Where each line starts, and where one more would.
        self.starts = np.concatenate([[0], *feeds])

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Lines":
        """From lines that are already apart."""
        return cls(bytearray("".join(f"{line}\n" for line in lines), "utf-8", "replace"))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: Any) -> Any:
        at = range(len(self))[index]
        if isinstance(at, range):
            return [self[one] for one in at]
        return self.text[self.starts[at] : self.starts[at + 1] - 1].decode()


def lines_of(content: bytes, encoding: str | None = None) -> list[str]:
    """The lines, empty ones too, with full-width and typographic signs made plain."""
    return plain_text(content, encoding).decode().split("\n")[:-1]


def plain_text(content: bytes, encoding: str | None = None) -> bytearray:
    """The same lines as UTF-8, each with a line feed after it."""
    try:
        text = _recoded(content, encoding, "strict") if encoding else _as_it_seems(content)
    except (LookupError, UnicodeError) as error:
        raise BadFileError(f"cannot be decoded ({error}). Give the right encoding=") from None
    if (end := text.find(0)) >= 0:
        if text.count(0, end) < len(text) - end:
            raise BadFileError("is not text, or is damaged. Give a text file")
        del text[end:]
    if not text or text.isspace():
        raise BadFileError("is empty. Fetch or export it again")
    text += b"\n"
    return text


def opening_text(head: bytes) -> str:
    """The first bytes of a file as text, to tell its format by. Binary files give NUL."""
    for encoding, errors in _encodings(head):
        with contextlib.suppress(UnicodeError):
            text = head.decode(encoding, errors)
            break
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_it_seems(content: bytes) -> bytearray:
    for encoding, errors in _encodings(content):
        with contextlib.suppress(UnicodeError):
            text = _recoded(content, encoding, errors)
            break
    return text


def _recoded(content: bytes, encoding: str, errors: str) -> bytearray:
    """A piece at a time, since one Chinese sign doubles the size of a whole string."""
    b"\0".decode(encoding, "ignore")  # which refuses codecs that are not for text
    decoder, text, held = codecs.getincrementaldecoder(encoding)(errors), bytearray(), ""
    for at in range(0, len(content), _PIECE):
        last = at + _PIECE >= len(content)
        piece = held + decoder.decode(content[at : at + _PIECE], last)
        held = "\r" if piece.endswith("\r") and not last else ""
        piece = piece.removesuffix(held)
        for sign, meant in _LOOKALIKES.items():
            if sign in piece:
                piece = piece.replace(sign, meant)
        recoded = unicodedata.normalize("NFKC", piece).encode()
        if b"\r" in recoded:
            signs = np.frombuffer(recoded, np.uint8)
            returns = signs == ord("\r")
            paired = np.count_nonzero(returns[:-1] & (signs[1:] == ord("\n"))) == returns.sum()
            recoded = (
                recoded.translate(None, b"\r")
                if paired
                else recoded.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            )
        text += recoded
    return text


def _encodings(content: bytes) -> Iterator[tuple[str, str]]:
    """Those to try in turn, each with its way with errors. The last one cannot fail."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            yield encoding, "replace"
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 4 * low.count(0):
            yield encoding, "replace"
    yield "utf-8", "strict"
    # Digits and separators are the same in all code pages, so a wrong guess changes no number.
    first = re.search(rb"[\x80-\xff]", content)
    sample = content[first.start() : first.start() + 2**16] if first else b""
    words = {name: len(_USUAL_WORDS.findall(sample.decode(name, "replace"))) for name in _EASTERN}
    # Chinese has its high bytes in pairs; in Western text, such as "°C", they stand alone.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if any(words.values()) or 2 * sum(len(run) > 1 for run in runs) > len(runs):
        yield max(words, key=words.__getitem__), "strict"
    yield "cp1252", "replace"
