"""Take one night from its files to its products."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, MEANINGS, Flag
from xlidar.model.types import Array
from xlidar.station.nights import Night
from xlidar.station.notes import cause, noting
from xlidar.station.overview import MENDING, Overview, overviews
from xlidar.station.settings import MAIN_PRODUCTS, SIGNAL, SUPPLIED, WAVES, Station

#: The variable that each main product is about.
VARIABLES = {
    "temperature": "air_temperature",
    "density": "air_density",
    "raman_temperature": "air_temperature",
    "raman_calibration": "a",
    "fernald": "aerosol_backscatter",
    "aod": "aod",
    "column_lidar_ratio": "effective_lidar_ratio",
    "lidar_constant": "lidar_constant",
    "cloud_mask": "cloud",
}
#: Cautions that are worth a line in the summary. The others are the lot of any night.
_TROUBLE = (
    Flag.IMPLAUSIBLE
    | Flag.BACKGROUND_SUSPECT
    | Flag.HIGH_COUNT_RATE
    | Flag.GLUE_SUSPECT
    | Flag.DISAGREES
    | Flag.POOR_FIT
    | Flag.FAR_REFERENCE
    | Flag.CLOUD
)


@dataclass
class Outcome:
    """What became of a night."""

    night: Night
    products: dict[str, xr.Dataset] = field(default_factory=dict)
    #: What the quick-look shows of each channel's signal.
    overviews: list[Overview] = field(default_factory=list)
    #: Why there are no products.
    reason: str = ""
    #: Whether the reason may pass, with the same files and settings, so that it is tried again.
    failed: bool = False
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    bad_files: list[str] = field(default_factory=list)

    @property
    def main(self) -> str:
        """The name of the product by which the night is judged."""
        return next(name for name in MAIN_PRODUCTS if name in self.products)


def run_night(station: Station, night: Night, *, for_quicklook: bool = False) -> Outcome:
    """Run the station's steps, in memory. Whatever goes wrong is in the outcome."""
    outcome, step, reading = Outcome(night), "open_raw", True
    results: dict[str, xr.Dataset] = {}
    unsummed = None
    try:
        with noting(outcome.warnings):
            data = night.open(station.tables["open_raw"])
            data = data.compute(scheduler="synchronous")
            outcome.bad_files = data.attrs.get("skipped_files", "").splitlines()
            if data.sizes.get("channel") == 1:
                data = data.squeeze("channel")
            unsummed = data
            for step in list(station.tables)[1:]:
                reading = True
                arguments = station.arguments(step, night.date)
                reading = False
                if step in SUPPLIED and SUPPLIED[step][1] in results:
                    arguments.setdefault(SUPPLIED[step][0], results[SUPPLIED[step][1]])
                source = data
                if step == "temperature" or step in WAVES:
                    source = results.get("temperature", results.get("density", data))
                result = getattr(source.lidar, step)(**arguments)
                if step in SIGNAL and step != "estimate_dead_time":
                    data = result
                    unsummed = data if step in MENDING else unsummed
                else:
                    results[step] = result
                if step == next(name for name in MAIN_PRODUCTS if name in station.tables):
                    _judge(result, VARIABLES[step], outcome)
    except Exception as error:
        outcome.reason = f"[{step}] {cause(error)}"
        outcome.failed = reading or not isinstance(error, LidarError)
    else:
        outcome.products = results
    if for_quicklook and unsummed is not None and not outcome.failed:
        outcome.overviews = overviews(unsummed, station, night.date)
    return outcome


def _shares(flags: Array, wanted: Flag) -> list[str]:
    """How many of the values carry each flag, for those that occur."""
    shares = {flag.name: np.mean(flags & flag.value > 0) for flag in wanted}
    return [
        f"{name} on {f'{share:.0%}' if share >= 0.01 else 'under 1%'}"
        for name, share in shares.items()
        if share
    ]


def _judge(product: xr.Dataset, name: str, outcome: Outcome) -> None:
    """Refuse a product without values, and note the cautions on one that has some."""
    values, flags = (one.values for one in xr.broadcast(product[name], product["quality_flag"]))
    valid = np.isfinite(values)
    if valid.any():
        outcome.cautions += _shares(flags[valid], _TROUBLE)
        if name == "aerosol_backscatter":
            named = Flag(int(np.bitwise_or.reduce(flags[valid]))) & _TROUBLE
            others = (_TROUBLE | Flag.INCOMPLETE_OVERLAP | Flag.MISSING_DATA) & ~named
            columns = _shares(product["column_flag"].values, others)
            outcome.cautions += [f"{one} of the optical depths" for one in columns]
        return
    counts = {one: np.count_nonzero(flags & one.value) for one in Flag(EXPLAINS_NAN)}
    found = sorted((one for one in counts if counts[one]), key=lambda one: -counts[one])
    found = [one for one in found if one != Flag.OUTSIDE_RANGE] or found
    reasons = (f"{one.name}: {MEANINGS[one].removeprefix('NaN: ')}" for one in found[:3])
    raise LidarError(" ".join((f"All of {name} is NaN.", *reasons)))
