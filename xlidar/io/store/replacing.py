"""Put a finished file or folder in the place of an earlier one, in one step."""

import contextlib
import ctypes
import errno
import hashlib
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

_LOCK, _PREVIOUS = "lock", "previous"
_AT_FDCWD = -100
#: RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS.
_EXCHANGE = 2


@contextlib.contextmanager
def workspace(target: Path) -> Iterator[Path]:
    """An empty hidden folder beside the target. Writers of one target take turns."""
    # A digest, since the target's name may already be as long as a name can be.
    home = target.with_name(f".xlidar-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}")
    with _locked(home) as alone:
        _restore(home, target)
        if alone:
            for left_by_a_killed_run in home.glob("work-*"):
                shutil.rmtree(left_by_a_killed_run, ignore_errors=True)
        # A new name each time: the workers of a killed run may still write to the old one.
        folder = home / f"work-{uuid.uuid4().hex}"
        folder.mkdir()
        try:
            yield folder
        finally:
            _restore(home, target)
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _locked(home: Path) -> Iterator[bool]:
    """Wait for other writers. Says whether the file system has locks, which die with a process."""
    lock = home / _LOCK
    with contextlib.ExitStack() as held:
        while True:
            # The writer before us removes the folder and the file as it leaves.
            home.mkdir(exist_ok=True)
            with contextlib.suppress(FileNotFoundError):
                descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
                held.callback(os.close, descriptor)
                alone = _wait_for(descriptor)
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    break
            held.close()
        try:
            yield alone
        finally:
            if not alone:
                held.close()
            with contextlib.suppress(OSError):
                lock.unlink()
                held.close()
                home.rmdir()


def _wait_for(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError:
        return False
    return True


def _restore(home: Path, target: Path) -> None:
    """Finish or undo the two renames of `replace`, if they were interrupted."""
    previous = home / _PREVIOUS
    if previous.exists() and not target.exists():
        previous.rename(target)
    shutil.rmtree(previous, ignore_errors=True)


def replace(finished: Path, target: Path, *, flushed: bool = False) -> None:
    """Move a file or folder from the target's `workspace` to the target."""
    if not flushed:
        flush(finished)
    if target.exists():
        finished.chmod(target.stat().st_mode)
    if target.is_dir():
        if _exchange(finished, target):
            return
        target.rename(finished.parents[1] / _PREVIOUS)
    finished.replace(target)


def flush(path: Path) -> None:
    """See that a file, or all in a folder, is on the disk before anything points to it."""
    for one in (path, *path.rglob("*")):
        if one.is_file():
            with one.open("rb+") as file:
                os.fsync(file.fileno())


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders at once; False where the system cannot, as on Windows and NFS."""
    if sys.platform == "win32":
        return False
    libc, a, b = ctypes.CDLL(None, use_errno=True), os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(_AT_FDCWD, a, _AT_FDCWD, b, _EXCHANGE)
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(a, b, _EXCHANGE)
    else:
        return False
    cause = ctypes.get_errno()
    if failed and cause not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
        raise OSError(cause, os.strerror(cause), str(other))
    return not failed
