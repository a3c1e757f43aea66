"""Put finished files in their place at a URL, where nothing can be renamed or locked."""

import contextlib
import json
import uuid
from collections.abc import Iterator, Mapping

from xlidar.io.files.paths import CONSOLIDATED, ZARR_GROUPS
from xlidar.io.files.urls import Url, together

WORK = ".xlidar-work-"
#: In a work folder: the sign that no other writer has cleared it, and that its store is to go in.
_STARTED, _DECIDED, _STORE = "started", "decided", "product"
#: Without these, nobody opens a store.
_ROOT = (*ZARR_GROUPS, CONSOLIDATED)


@contextlib.contextmanager
def workspace(store: Url) -> Iterator[Url]:
    """An empty hidden folder inside a store. What a killed save left is finished or cleared."""
    for name in sorted({key.split("/")[0] for key in store.files() if key.startswith(WORK)}):
        _finish(store / name, store)
        _clear(store / name)
    folder = store / f"{WORK}{uuid.uuid4().hex}"
    (folder / _STARTED).write_bytes(b"")
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            if not (folder / _DECIDED).is_file():
                _clear(folder)


def require_undisturbed(folder: Url) -> None:
    """Refuse to go on with a work folder that a second writer has taken for a killed one's."""
    if not (folder / _STARTED).is_file():
        raise OSError("another process writes to it. Run one at a time.")


def replace(folder: Url, store: Url, outdated: list[str]) -> None:
    """Make the store in a work folder the target, and delete the `outdated` keys of that."""
    new = list((folder / _STORE).files())
    require_undisturbed(folder)
    plan = {"copy": new, "delete": [key for key in outdated if key not in new]}
    (folder / _DECIDED).write_bytes(json.dumps(plan).encode())
    try:
        _finish(folder, store)
    except OSError as error:
        raise HalfReplacedError(error.strerror) from None


class HalfReplacedError(OSError):
    """A store is unreadable until the next save has finished its replacement."""


def _finish(folder: Url, store: Url) -> None:
    """Carry out a replacement. Meanwhile the store cannot be opened, so it is never read mixed."""
    try:
        plan = json.loads((folder / _DECIDED).read_bytes())
    except FileNotFoundError:
        return
    for key in _ROOT:
        (store / key).unlink()
    list(together(Url.unlink, [store / key for key in plan["delete"]]))
    source = folder / _STORE
    copy({source / key: store / key for key in plan["copy"] if key not in _ROOT})
    for key in (CONSOLIDATED, ".zgroup"):
        (source / key).copy_to(store / key)
    (folder / _DECIDED).unlink()


def copy(targets: Mapping[Url, Url]) -> None:
    """Copy files, several at once."""
    list(together(lambda source: source.copy_to(targets[source]), targets))


def _clear(folder: Url) -> None:
    (folder / _STARTED).unlink()
    list(together(Url.unlink, folder.files().values()))
