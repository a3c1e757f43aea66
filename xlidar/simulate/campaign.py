"""The nights on which a simulated lidar runs, and the air above it."""

from dataclasses import asdict, dataclass
from typing import Any

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si
from xlidar.model.types import Data, Physical
from xlidar.simulate.air import ANCHOR, Air, Grid, nearest_with_pressure, single_profile
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.schedule import Night, Waves, schedule

_TREND = Kind("a change in a decade", "K", "-1.5 K", difference=True)


@dataclass(frozen=True)
class Campaign:
    """What every kind of simulation starts from."""

    nights: list[Night]
    air: Air
    #: For the history, with the instrument's values.
    parameters: dict[str, Any]


def campaign(
    lidar: Instrument,
    *,
    start: Any,
    night_length: Physical,
    nights: Any,
    atmosphere: str | Data,
    trend: Physical,
    waves: Waves,
    anchor_near: float | None = None,
) -> Campaign:
    """Check a user's arguments.

    With `anchor_near`, the pressure is fixed there or as near as a profile gives one, instead of
    at `ANCHOR`, which few soundings reach.
    """
    night_length = in_si(night_length, kinds.DURATION, "night_length")
    observed = schedule(
        start,
        nights,
        waves,
        night_length=night_length,
        interval=lidar.interval,
        duration=lidar.duration,
        longitude=lidar.longitude,
    )
    source = (
        atmosphere
        if isinstance(atmosphere, str)
        else single_profile(atmosphere, "air_temperature", "atmosphere")
    )
    grid = Grid.around(lidar.altitude[0], lidar.bin_width * lidar.cosine, lidar.bins)
    air = Air(
        grid,
        source,
        lidar.latitude,
        lidar.longitude,
        in_si(trend, _TREND, "trend"),
        observed[0].date,
        ANCHOR if anchor_near is None else nearest_with_pressure(source, anchor_near, grid),
    )
    same_waves = all(night.waves == observed[0].waves for night in observed)
    parameters = {
        "start": str(observed[0].start),
        "night_length": night_length,
        "nights": len(observed),
        "atmosphere": source if isinstance(source, str) else "<profile>",
        "trend": air.trend,
        "waves": observed[0].waves if same_waves else "<by night>",
        **{name: value for name, value in asdict(lidar).items() if value is not None},
    }
    return Campaign(observed, air, parameters)
