"""Show the progress of one dask computation.

Dask's own bars are global: they would also follow what other threads compute. Here the computation
gets a scheduler of its own, which hands it to the usual one.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from xlidar.io.files.progress import is_watched, progress

_ANSWER_SECONDS = 2


def with_progress() -> dict[str, Any]:
    """The arguments with which dask's `store` shows a bar. None, if nobody would see it."""
    if not is_watched():
        return {}
    from dask import base, local, threaded

    get = base.get_scheduler() or threaded.get
    if get in (threaded.get, local.get_sync):
        return {"scheduler": functools.partial(_here, get)}
    if hasattr(client := getattr(get, "__self__", None), "run_on_scheduler"):
        return {"scheduler": functools.partial(_on_cluster, client)}
    return {}


def _here(get: Callable[..., Any], graph: Any, keys: Any, **options: Any) -> Any:
    from dask.callbacks import local_callbacks

    done = total = 0

    def started(_: Any, state: dict[str, Any]) -> None:
        nonlocal total
        total = len(state["ready"]) + len(state["waiting"])

    def finished(*_: Any) -> None:
        nonlocal done
        done += 1

    with progress("Saving", "tasks", lambda: (done, total)), local_callbacks() as theirs:
        return get(
            graph, keys, callbacks=[*theirs, (None, started, None, finished, None)], **options
        )


def _on_cluster(client: Any, graph: Any, keys: Any, **options: Any) -> Any:
    from dask.core import flatten

    wanted, left, total = list(flatten(keys)), 0, 0

    def count() -> tuple[int, int]:
        nonlocal left, total
        # A busy or lost scheduler only holds the bar still. The computation reports the loss.
        with contextlib.suppress(Exception):
            left = client.sync(ask, callback_timeout=_ANSWER_SECONDS)
        total = max(total, left)
        return total - left, total

    async def ask() -> int:
        return await client.run_on_scheduler(_tasks_left, wanted)

    with progress("Saving", "tasks", count):
        return client.get(graph, keys, **options)


def _tasks_left(keys: list[Any], dask_scheduler: Any) -> int:
    """How many tasks these keys still wait for. It runs on the scheduler."""
    known = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    left = {task for task in known if task.state != "memory"}
    unvisited = list(left)
    while unvisited:
        found = set(unvisited.pop().waiting_on or ()) - left
        left |= found
        unvisited += found
    return len(left)
