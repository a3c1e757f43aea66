"""Files that are not on the disk: those at an fsspec URL, or in a Zarr store object."""

import contextlib
import datetime
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from xlidar.model.errors import LidarError

T = TypeVar("T")
S = TypeVar("S")

_PROTOCOL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")
#: A URL's user and password, and its query, which holds the signature of a signed one.
_PRIVATE = re.compile(r"(?<=://)[^/?]*@|(?<=://)[^/:]*:(?!\d+/)[^@?]*@")
_QUERY = re.compile(r"https?://[^?]*\?((?:(?!::).)*)")
_SECRET_NAME = re.compile(r"key|secret|token|pass|auth|cred|sas|sig|connection|cookie", re.I)
_CHANGED = ("mtime", "LastModified", "last_modified", "updated", "created")
_AT_ONCE = 16


class Status(NamedTuple):
    """As much of `os.stat_result` as the readers need."""

    st_size: int
    st_mtime_ns: int


class Url(str):
    """A file or folder of an fsspec file system, with the methods of a Path that we use.

    As text it is the URL without any credentials, and so safe in messages and attributes.
    """

    fs: Any
    key: str
    secrets: tuple[str, ...]
    #: What a listing has said of it, so that it need not be asked again.
    known: Status | None

    def __new__(
        cls, shown: str, fs: Any, key: str, secrets: tuple[str, ...], known: Status | None = None
    ) -> "Url":
        """`key` is the path within the file system."""
        url = super().__new__(cls, shown)
        url.fs, url.key, url.secrets, url.known = fs, key, secrets, known
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (str(self), self.fs, self.key, self.secrets, self.known)

    def __truediv__(self, name: str) -> "Url":
        return self._at(f"{self.key}/{name}" if self.key else name)

    def _at(self, key: str, info: Mapping[str, Any] | None = None) -> "Url":
        """Another path of the same file system."""
        head, chained, rest = (
            self.partition("::") if "://" in self.split("::")[0] else (self, "", "")
        )
        if "://" in key:  # the paths of HTTP are whole URLs
            head = without_credentials(key)
        else:
            head = head.removesuffix(self.key.lstrip("/")) + key.lstrip("/")
        # The listing of a web server gives no sizes.
        known = _status(info) if info and info.get("size") is not None else None
        return Url(head + chained + rest, self.fs, key, self.secrets, known)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.split("::")[0 if "://" in self.split("::")[0] else -1].rpartition("/")[2]

    @property
    def parent(self) -> "Url":
        """The folder that holds it."""
        return self._at(self.key.rpartition("/")[0])

    def hidden(self, text: str) -> str:
        """A driver's message without the credentials that it may quote."""
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        """Turn whatever a driver raises into an OSError that is safe to show."""
        try:
            yield
        except LidarError:
            raise
        except FileNotFoundError:
            raise FileNotFoundError(2, "No such file or folder", str(self)) from None
        except Exception as error:
            text = self.hidden(f"{type(error).__name__}: {error}")[:300].rstrip(".")
            raise OSError(getattr(error, "errno", None) or 5, text, str(self)) from None

    def stat(self) -> Status:
        """Its size, and when it was changed."""
        with self.asking():
            return self.known or _status(self.fs.info(self.key))

    def is_file(self) -> bool:
        """Whether there is a file at this path."""
        with contextlib.suppress(FileNotFoundError), self.asking():
            return self.known is not None or bool(self.fs.info(self.key)["type"] == "file")
        return False

    def is_dir(self) -> bool:
        """Whether there is a folder at this path."""
        with self.asking():
            return self.known is None and bool(self.fs.isdir(self.key))

    def read_bytes(self, start: int | None = None, stop: int | None = None) -> bytes:
        """All of it or a range, in one request."""
        if self.known is not None and self.known.st_size == 0:
            return b""
        if self.known is not None and start is None and stop is None:
            # Or s3fs would first ask for the size. One byte more shows a file that has grown.
            content = self.read_bytes(0, self.known.st_size + 1)
            if len(content) <= self.known.st_size:
                return content
        with self.asking():
            content = self.fs.cat_file(self.key, start=start, end=stop)
        # Some web servers ignore a range.
        return (
            content if stop is None or len(content) <= stop - (start or 0) else content[start:stop]
        )

    def open(self, mode: str = "rb") -> io.BytesIO:
        """Fetch it whole."""
        return io.BytesIO(self.read_bytes())

    def write_bytes(self, content: bytes) -> None:
        """Write it in one request, which an object store carries out whole or not at all."""
        with self.asking():
            self._make_folder()
            self.fs.pipe_file(self.key, content)

    def upload(self, file: Path) -> None:
        """Write a file of the disk to it, which an object store shows whole or not at all."""
        with self.asking():
            self._make_folder()
            self.fs.put_file(str(file), self.key)

    def copy_to(self, target: "Url") -> None:
        """Copy it over another, which for an object store moves no data here."""
        with self.asking():
            target._make_folder()
            self.fs.cp_file(self.key, target.key)

    def _make_folder(self) -> None:
        # Object stores have none, and would make a bucket; in memory one would outlast its files.
        if not self.fs.async_impl and self.fs.protocol != "memory":
            self.fs.makedirs(self.parent.key, exist_ok=True)

    def unlink(self, missing_ok: bool = True) -> None:
        """Delete it, if it is there."""
        with contextlib.suppress(FileNotFoundError), self.asking():
            self.fs.rm_file(self.key)

    def files(self) -> dict[str, "Url"]:
        """All files beneath it, by their paths from it, from one fresh listing."""
        with contextlib.suppress(FileNotFoundError), self.asking():
            self.fs.invalidate_cache()
            found = sorted(self.fs.find(self.key, detail=True).items())
            return {
                key.lstrip("/").removeprefix(self.key.lstrip("/")).lstrip("/"): self._at(key, info)
                for key, info in found
                if info["type"] == "file" and not key.endswith("/")
            }
        return {}

    def matches(self) -> list["Url"]:
        """The files that it matches as a pattern; failing any, those in such folders."""
        with contextlib.suppress(FileNotFoundError), self.asking():
            self.fs.invalidate_cache()
            found = sorted(self.fs.glob(self.key, detail=True).items())
            files = [self._at(key, info) for key, info in found if info["type"] == "file"]
            folders = (self._at(key) for key, info in found if info["type"] != "file")
            return files or [one for folder in folders for one in folder.files().values()]
        return []


def _status(info: Mapping[str, Any]) -> Status:
    changed = next((info[key] for key in _CHANGED if info.get(key)), 0)
    if isinstance(changed, str):
        changed = datetime.datetime.fromisoformat(changed) if "-" in changed else float(changed)
    seconds = changed.timestamp() if isinstance(changed, datetime.datetime) else float(changed)
    return Status(info["size"], int(seconds) * 10**9)


def is_url(path: Any) -> bool:
    """Whether an argument names something that is not a plain path."""
    if isinstance(path, str):
        return isinstance(path, Url) or _PROTOCOL.match(path) is not None
    return hasattr(path, "supports_listing") or (hasattr(path, "fs") and hasattr(path, "root"))


def without_credentials(text: str) -> str:
    """A URL as it may be shown."""
    for query in _QUERY.findall(text):
        text = text.replace(f"?{query}", "")
    return _PRIVATE.sub("", text)


def as_url(path: Any, storage_options: Mapping[str, Any] | None) -> Url:
    """What `is_url` accepts. Nothing is fetched."""
    import fsspec

    if isinstance(path, Url):
        return path
    if not isinstance(storage_options, Mapping | None):
        raise LidarError("storage_options must be a mapping, such as {'anon': True}.")
    if type(path).__name__ == "FsspecStore":
        fs = getattr(path.fs, "sync_fs", None) or type(path.fs)(
            **path.fs.storage_options | {"asynchronous": False}
        )
        path = fs.get_mapper(path.path)
    if hasattr(path, "supports_listing"):
        from xlidar.io.files.zarr_keys import StoreFileSystem

        return Url(f"{type(path).__name__}://", StoreFileSystem(path), "", ())
    if not isinstance(path, str):
        shown = without_credentials(path.fs.unstrip_protocol(path.root))
        return Url(shown, path.fs, path.root, tuple(_secrets(path.fs.storage_options)))
    private = [one.rstrip("@").partition(":")[2] for one in _PRIVATE.findall(path)]
    private += [part for query in _QUERY.findall(path) for part in query.split("&")]
    secrets = filter(None, (*private, *_secrets(storage_options or {})))
    url = Url(without_credentials(path).rstrip("/"), None, "", tuple(secrets))
    try:
        url.fs, key = fsspec.core.url_to_fs(path, **(storage_options or {}))
    except Exception as error:
        fix = "Check the URL and storage_options."
        if isinstance(error, ImportError):
            fix = "Install the package that it names, with pip."
        raise LidarError(f"{url} cannot be used: {url.hidden(str(error))}. {fix}") from None
    url.key = key.rstrip("/")
    return url


def _secrets(options: Any, is_secret: bool = False) -> Iterator[str]:
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from _secrets(value, is_secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(options, str) and is_secret and len(options) > 3:
        yield options


def together(
    function: Callable[[S], T], items: Iterable[S], path_of: Callable[[S], object] = lambda one: one
) -> Iterator[T]:
    """`map`, with several requests under way at once where the file system allows it."""
    listed = list(items)
    if not all(isinstance(path, Url) and path.fs.async_impl for path in map(path_of, listed)):
        yield from map(function, listed)
        return
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for start in range(0, len(listed), 8 * _AT_ONCE):
            yield from pool.map(function, listed[start : start + 8 * _AT_ONCE])


class Ranges(io.BytesIO):
    """A file of which only what is read is fetched."""

    def __init__(self, url: Url) -> None:
        super().__init__()
        self._url = url

    def read(self, size: int | None = -1, /) -> bytes:
        """One request."""
        start = self.tell()
        content = self._url.read_bytes(
            start or None, None if size is None or size < 0 else start + size
        )
        self.seek(start + len(content))
        return content
