"""Run nights here, or on a dask cluster."""

import functools
import itertools
import logging
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

from xlidar.model.errors import LidarError
from xlidar.numerics.telling import LOGGER, telling_to
from xlidar.station.chain import Outcome, run_night
from xlidar.station.nights import Night
from xlidar.station.notes import cause
from xlidar.station.settings import Station

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 600


def outcomes(
    station: Station, nights: Sequence[Night], scheduler: str | None
) -> Generator[Outcome, None, None]:
    """Each night's outcome, as it is ready. Workers read and compute; the caller writes."""
    if scheduler is None or not nights:
        yield from (run_night(station, night, for_quicklook=True) for night in nights)
        return
    try:
        import distributed
    except ImportError as error:
        raise LidarError("scheduler= needs dask's distributed: install xlidar[cluster].") from error
    # It would log, with tracebacks, what the errors below say.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise LidarError(
            f"Cannot reach a dask scheduler at {scheduler}: {cause(error).rstrip('.')}. "
            "Check the address, or leave scheduler= out."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, _WORKER_SECONDS)
        except TimeoutError as error:
            raise LidarError(f"The scheduler at {scheduler} has no workers. Start some.") from error
        try:
            yield from _on_cluster(client, station, nights)
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError):
                raise
            raise LidarError(
                f"The dask scheduler at {scheduler} was lost. Run the command again for the "
                "nights that are left."
            ) from error


def _on_cluster(
    client: "Client", station: Station, nights: Sequence[Night]
) -> Generator[Outcome, None, None]:
    from distributed import Future, as_completed

    client.subscribe_topic(LOGGER.name, lambda event: LOGGER.info("%s", event[1]))  # type: ignore[no-untyped-call]
    waiting = iter(nights)
    running: dict[Future[Outcome], Night] = {}
    while True:
        # Only a few ahead, so that finished nights do not fill the workers' memory.
        room = 2 * max(len(client.nthreads()), 1) - len(running)  # type: ignore[no-untyped-call]
        for night in itertools.islice(waiting, max(room, 0)):
            running[client.submit(_Task(station, night), pure=False)] = night
        if not running:
            return
        future = next(as_completed(list(running), loop=client.loop))  # type: ignore[no-untyped-call]
        night = running.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = Outcome(night, reason=f"On the cluster: {cause(error)}", failed=True)
        yield outcome


class _Task:
    """Hides the arguments from dask, which would take them apart in search of its own objects."""

    def __init__(self, station: Station, night: Night) -> None:
        self.station, self.night = station, night

    def __call__(self) -> Outcome:
        from distributed import get_worker

        with telling_to(functools.partial(get_worker().log_event, LOGGER.name)):
            return run_night(self.station, self.night, for_quicklook=True)
