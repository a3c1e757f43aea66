"""A Zarr store object as an fsspec file system, so that it can be treated as any URL."""

from typing import Any

from fsspec import AbstractFileSystem
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync


class StoreFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The keys of a store as files. The methods are those of fsspec."""

    cachable = False

    def __init__(self, store: Any) -> None:
        super().__init__()
        self.store = store

    def find(self, path: str, *args: Any, **options: Any) -> dict[str, Any]:
        """The files beneath a folder, with their details."""

        async def listed() -> dict[str, int]:
            keys = [key async for key in self.store.list_prefix(path and f"{path}/")]
            return {key: await self.store.getsize(key) for key in keys}

        return {k: {"name": k, "type": "file", "size": n} for k, n in sync(listed()).items()}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        """What lies in a folder."""
        prefix = path and f"{path.rstrip('/')}/"
        found = self.find(prefix.rstrip("/"))
        names = sorted({prefix + key.removeprefix(prefix).split("/")[0] for key in found})
        folder = {"type": "directory", "size": 0}
        return [found.get(name, {**folder, "name": name}) for name in names] if detail else names

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        """Whether a path is a file or a folder."""
        if path and sync(self.store.exists(path)):
            return {"name": path, "type": "file", "size": sync(self.store.getsize(path))}
        if path and not self.find(path):
            raise FileNotFoundError(path)
        return {"name": path, "type": "directory", "size": 0}

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        """The value of a key."""
        value = sync(self.store.get(path.lstrip("/"), default_buffer_prototype()))
        if value is None:
            raise FileNotFoundError(path)
        return value.to_bytes()[start:end]

    def pipe_file(self, path: str, value: bytes, **options: Any) -> None:
        """Set a key."""
        sync(self.store.set(path, default_buffer_prototype().buffer.from_bytes(value)))

    def cp_file(self, source: str, target: str, **options: Any) -> None:
        """Copy a value."""
        self.pipe_file(target, self.cat_file(source))

    def rm_file(self, path: str) -> None:
        """Delete a key."""
        sync(self.store.delete(path))
