"""The nights on which a simulated lidar runs, and the air above it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from xlidar.model import arguments as kinds
from xlidar.model.arguments import Kind, in_si
from xlidar.simulate.air import ANCHOR, Air, Grid, nearest_with_pressure, single_profile
from xlidar.simulate.instrument import Instrument
from xlidar.simulate.schedule import Night, schedule

_TREND = Kind("a change in a decade", "K", "-1.5 K", difference=True)


@dataclass(frozen=True)
class Campaign:
    """What every kind of simulation starts from."""

    nights: list[Night]
    air: Air
    #: For the history, with the instrument's values.
    parameters: dict[str, Any]


def campaign(
    lidar: Instrument, given: Mapping[str, Any], first_date: str, anchor_near: float | None = None
) -> Campaign:
    """Check those of a user's arguments that all simulators have.

    With `anchor_near`, the pressure is fixed there or as near as a profile gives one, instead of
    at `ANCHOR`, which few soundings reach.
    """
    night_length = in_si(given["night_length"], kinds.DURATION, "night_length")
    start, atmosphere = given["start"], given["atmosphere"]
    start = first_date if start is None else start
    observed = schedule(lidar, start, night_length, given["nights"], given["waves"])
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
        in_si(given["trend"], _TREND, "trend"),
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
