"""The files inside a zip, tar or gzip archive, which are read without touching the disk."""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import re
import tarfile
import threading
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.paths import ZARR_GROUPS, as_path, is_housekeeping, sparingly
from xlidar.io.files.urls import Status, Url

SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".tbz", ".tbz2", ".xz", ".txz")

#: No file in an archive may be larger; nor may a compressed tar archive, which is read whole.
_MOST_BYTES = 2**30
#: Beyond this size, an archive may unpack to so many times its own.
_ALWAYS_ALLOWED, _MOST_PACKING = 32 * 2**20, 200
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: Zip files with these names are documents, arrays or stores, and no folders of files.
_NO_FOLDER = {"[Content_Types].xml", "mimetype", *ZARR_GROUPS}
_LOCK = threading.Lock()

#: The name and size of a file, and the function that reads it.
_Entry = tuple[str, int, Callable[[], bytes]]


def members(path: str, wanted: Callable[[bytes], bool]) -> list[Url] | None:
    """The files in an archive; None if it is none, or one packed file whose start is not `wanted`.

    Their names only label them. Links and devices are passed over.
    """
    with _blaming_the_archive():
        if not is_archive(path, wanted):
            return None
        archive = _Archive(path, _status(path))
        entries = archive.entries()
    if not _NO_FOLDER.isdisjoint(name.rpartition("/")[2] for name, _, _ in entries):
        return None
    secrets = path.secrets if isinstance(path, Url) else ()
    found: dict[str, Url] = {}
    for index, (name, size, _) in enumerate(entries):
        parts = [part for part in re.split(r"[/\\]+|::", name) if part.strip(".")]
        if not any(map(is_housekeeping, parts[:-1])):
            shown = "/".join([path, *parts])
            shown += f" ({index})" if shown in found else ""
            known = Status(size, archive.status.st_mtime_ns)
            found[shown] = Url(shown, archive, str(index), secrets, known)
    return [found[name] for name in sorted(found)]


def is_archive(path: str, wanted: Callable[[bytes], bool]) -> bool:
    """Whether a file starts like a zip or tar archive, or is one packed file that is `wanted`."""
    with _blaming_the_archive():
        with sparingly(path) as file:
            head = file.read(4096)
        if opener := _opener(head):
            with as_path(path).open("rb") as file, opener(file) as unpacked:
                head = unpacked.read(4096)
    if path.lower().endswith(SUFFIXES) and not any(head):
        raise BadFileError("is empty, or starts with nothing but zeros. Fetch it again")
    return _is_tar(head) or (wanted(head) if opener else head.startswith(b"PK\3\4"))


def is_member(path: str) -> bool:
    """Whether a file is one that `members` has found."""
    return isinstance(path, Url) and isinstance(path.fs, _Archive)


@dataclass(frozen=True)
class _Archive:
    """As much of a file system as a `Url` needs. Its keys are the numbers of the entries."""

    path: str
    status: Status
    async_impl = False
    protocol = "archive"

    def entries(self) -> list[_Entry]:
        with _LOCK:
            return _entries(self, id(getattr(self.path, "fs", None)))

    def cat_file(self, key: str, start: int | None = None, end: int | None = None) -> bytes:
        try:
            if not isinstance(self.path, Url) and _status(self.path) != self.status:
                raise BadFileError("has changed since it was opened")
            with _blaming_the_archive():
                return _content(self.entries()[int(key)][2])[start:end]
        except BadFileError as error:
            raise BadFileError(f"lies in an archive that {error}") from None

    def info(self, key: str) -> dict[str, Any]:
        return {"type": "file", "size": self.entries()[int(key)][1]}

    def isdir(self, key: str) -> bool:
        return False


def _status(path: str) -> Status:
    status = as_path(path).stat()
    return Status(status.st_size, status.st_mtime_ns)


@contextlib.contextmanager
def _blaming_the_archive() -> Iterator[None]:
    try:
        yield
    except BadFileError:
        raise
    except Exception as error:  # the libraries answer damage with exceptions of every kind
        if isinstance(error, OSError) and error.strerror:
            raise BadFileError(f"cannot be read: {error.strerror}") from None
        detail = str(error)[:200] or type(error).__name__
        raise BadFileError(f"is damaged or cut short ({detail}). Fetch it again") from None


def _opener(head: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opener for start, opener in _STREAMS.items() if head.startswith(start)), None)


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


@functools.lru_cache(maxsize=2)
def _content(read: Callable[[], bytes]) -> bytes:
    """Kept, since a file is asked for its start, its end and then all of it."""
    return read()


@functools.lru_cache(maxsize=2)
def _entries(archive: _Archive, file_system: int) -> list[_Entry]:
    allowed = max(_ALWAYS_ALLOWED, _MOST_PACKING * archive.status.st_size)
    place = as_path(archive.path)
    source: Callable[[], Any] = functools.partial(place.open, "rb")
    if isinstance(place, Url):
        source = functools.partial(io.BytesIO, place.read_bytes())
    with source() as file:
        head = file.read(512)
        file.seek(0)
        if opener := _opener(head):
            with opener(file) as unpacked:
                content = _unpacked(unpacked, allowed)
            if not _is_tar(content):
                return [("", len(content), lambda: content)]
            source = functools.partial(io.BytesIO, content)
    entries = list(_in_tar(source) if opener or _is_tar(head) else _in_zip(source))
    sizes = [size for _, size, _ in entries]
    _check_size(sum(sizes), max(sizes, default=0), allowed)
    return entries


def _unpacked(stream: IO[bytes], allowed: int) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(2**20)):
        _check_size(content.tell(), content.tell(), allowed)
    return content.getvalue()


def _check_size(total: int, at_once: int, allowed: int) -> None:
    if total > allowed:
        raise BadFileError(
            f"unpacks to more than {_MOST_PACKING} times its size. If that is right, unpack it"
        )
    if at_once > _MOST_BYTES:
        raise BadFileError(
            f"needs more than {_MOST_BYTES >> 20} MiB of memory to be read. Unpack it"
        )


def _in_tar(source: Callable[[], IO[bytes]]) -> Iterator[_Entry]:
    def read(start: int, size: int) -> bytes:
        with source() as file:
            file.seek(start)
            return file.read(size)

    with source() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        for one in archive:
            if one.issparse():
                raise BadFileError(f"holds the sparse file {one.name!r}. Unpack it")
            if one.isfile():
                yield one.name, one.size, functools.partial(read, one.offset_data, one.size)
        # The library takes a damaged or missing header for the end, and later files would be lost.
        file.seek(archive.offset)
        if (end := file.read(1024)) != bytes(max(len(end), 512)):
            raise BadFileError("is damaged or cut short: it has no end mark. Fetch it again")


class _Reopened(io.RawIOBase):
    """A file that is open only while it is read, so that a cache can keep it."""

    def __init__(self, source: Callable[[], IO[bytes]]) -> None:
        self._source, self._position = source, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        with self._source() as file:
            file.seek(self._position)
            self._position = file.seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        with self._source() as file:
            file.seek(self._position)
            content = file.read(size)
        self._position += len(content)
        return content


def _in_zip(source: Callable[[], IO[bytes]]) -> Iterator[_Entry]:
    archive = zipfile.ZipFile(_Reopened(source))

    def read(one: zipfile.ZipInfo) -> bytes:
        with archive.open(one) as file:
            return file.read(one.file_size)

    for one in archive.infolist():
        if one.flag_bits & 1:
            raise BadFileError("is locked with a password. Unpack it")
        # The other methods cannot be unpacked a block at a time, so no limit would hold.
        if one.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadFileError("is packed by a method other than deflate. Unpack it")
        is_link = one.external_attr >> 28 == 0o12
        if not (one.filename.endswith(("/", "\\")) or is_link):
            yield one.filename, one.file_size, functools.partial(read, one)
