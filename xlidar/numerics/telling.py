"""Pass on the news that a kernel is being compiled."""

import contextlib
import logging
from collections.abc import Callable, Iterator

#: Told, at the level INFO, before a kernel is compiled.
LOGGER = logging.getLogger("xlidar.compiling")


class _Once(logging.Handler):
    def __init__(self, tell: Callable[[str], object]) -> None:
        super().__init__()
        self.tell = tell
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said:
            self.said.add(message)
            self.tell(message)


@contextlib.contextmanager
def telling_to(tell: Callable[[str], object]) -> Iterator[None]:
    """Within this, each message of `LOGGER` also goes to a function, once."""
    handler, level = _Once(tell), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
