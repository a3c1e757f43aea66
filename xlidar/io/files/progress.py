"""A bar for long work, with the time left, where somebody is watching."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

#: Work that takes fewer seconds than this shows no bar.
_DELAY = 2.0
_REDRAW_SECONDS = 0.5
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit}, {remaining} left"
#: Held while a bar is open. The steps of that work show none of their own.
_ONE_BAR = threading.Lock()


def is_watched() -> bool:
    """Whether work that starts here may show a bar."""
    if threading.current_thread() is not threading.main_thread() or _ONE_BAR.locked():
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        # A notebook that a program runs, as for a report, accepts no input.
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def progress(label: str, unit: str, count: Callable[[], tuple[int, int]]) -> Iterator[None]:
    """Show a bar on stderr while the block runs, and wipe it afterwards.

    `count` gives how many units are done, and of how many. Another thread asks it, so the bar
    appears even while the first unit is at work.
    """
    if not is_watched():
        yield
        return
    from tqdm import tqdm  # type: ignore[import-untyped]

    ended = threading.Event()
    bar = tqdm(
        desc=label,
        unit=unit,
        bar_format=_LAYOUT,
        delay=_DELAY,
        leave=False,
        dynamic_ncols=True,
        mininterval=0,
        miniters=0,
        smoothing=0,
    )

    def draw() -> None:
        while not ended.wait(_REDRAW_SECONDS):
            done, bar.total = count()
            if bar.total:
                bar.update(done - bar.n)

    drawer = threading.Thread(target=draw, daemon=True)
    with _ONE_BAR, bar:
        drawer.start()
        try:
            yield
        finally:
            ended.set()
            drawer.join()


@contextlib.contextmanager
def counted(items: Iterable[T], total: int, label: str, unit: str) -> Iterator[Iterator[T]]:
    """The items, with the `progress` of a loop over them."""
    done = 0

    def each() -> Iterator[T]:
        nonlocal done
        for item in items:
            yield item
            done += 1

    with progress(label, unit, lambda: (done, total)):
        yield each()
