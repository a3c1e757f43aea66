"""Take one night from its files to its products."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, MEANINGS, Flag
from xlidar.model.instrument import coordinate_or
from xlidar.model.light import SAME_LINE
from xlidar.model.types import Array
from xlidar.signal.counter import channel_of
from xlidar.station.nights import Night
from xlidar.station.notes import cause, noting
from xlidar.station.overview import MENDING, Overview, overviews
from xlidar.station.settings import MAIN_PRODUCTS, OF_PAIRS, SIGNAL, SUPPLIED, WAVES, Station
from xlidar.station.signals import Signals

#: The variable that each main product is about.
VARIABLES = {
    "temperature": "air_temperature",
    "optimal_temperature": "air_temperature",
    "density": "air_density",
    "raman_temperature": "air_temperature",
    "raman_calibration": "a",
    "fernald": "aerosol_backscatter",
    "aod": "aod",
    "column_lidar_ratio": "effective_lidar_ratio",
    "lidar_constant": "lidar_constant",
    "raman_aerosol": "aerosol_extinction",
    "depolarization": "volume_depolarization",
    "cloud_mask": "cloud",
}
#: The keys that name a channel which is no input of the elastic retrievals.
_NOT_ELASTIC = (("raman_aerosol", "raman"), ("depolarization", "cross"))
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
            signals = Signals(data, data if "optimal_temperature" in station.tables else None)
            main = next(name for name in MAIN_PRODUCTS if name in station.tables)
            for step in list(station.tables)[1:]:
                reading = True
                arguments = station.arguments(step, night.date)
                reading = False
                if step in SIGNAL and step != "estimate_dead_time":
                    signals.apply(step, _supplied(step, signals.channels, results) | arguments)
                    unsummed = signals.channels if step in MENDING else unsummed
                    continue
                results[step] = _retrieved(step, arguments, station, signals, results)
                if step == main:
                    outcome.cautions += _cautions(results[step], VARIABLES[step])
                elif step in (*OF_PAIRS, "optimal_temperature"):
                    outcome.cautions += _cautions_beside(results[step], step)
    except Exception as error:
        outcome.reason = f"[{step}] {cause(error)}"
        outcome.failed = reading or not isinstance(error, LidarError)
    else:
        outcome.products = results
    if for_quicklook and unsummed is not None and not outcome.failed:
        outcome.overviews = overviews(unsummed, station, night.date)
    return outcome


def _retrieved(
    step: str,
    arguments: dict[str, Any],
    station: Station,
    signals: Signals,
    results: dict[str, xr.Dataset],
) -> xr.Dataset:
    others = [station.tables[name].get(key) for name, key in _NOT_ELASTIC if name in station.tables]
    if step in SIGNAL:
        source = signals.channels
    else:
        source, arguments = signals.given_to(step, arguments, others)
    if step == "temperature" or step in WAVES:
        source = results.get("temperature", results.get("density", source))
    lit = source
    if step == "depolarization":
        lit = channel_of(source, arguments.get("cross"), "cross")
    result: xr.Dataset = getattr(source.lidar, step)(**_supplied(step, lit, results) | arguments)
    return result


def _supplied(step: str, data: xr.Dataset, results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The argument that an earlier step gives. A backscatter ratio must be of that laser line."""
    key, earlier = SUPPLIED.get(step, ("", ""))
    if earlier not in results:
        return {}
    if key == "backscatter_ratio":
        ratio = results[earlier]
        ours, theirs = (coordinate_or(one, "wavelength", np.nan) for one in (data, ratio))
        is_of_line = (abs(ours - theirs) < SAME_LINE).all()
        if not is_of_line or ratio[key].isnull().all():
            return {}
    return {key: results[earlier]}


def _shares(flags: Array, wanted: Flag) -> list[str]:
    """How many of the values carry each flag, for those that occur."""
    shares = {flag.name: np.mean(flags & flag.value > 0) for flag in wanted}
    return [
        f"{name} on {f'{share:.0%}' if share >= 0.01 else 'under 1%'}"
        for name, share in shares.items()
        if share
    ]


def _cautions_beside(product: xr.Dataset, step: str) -> list[str]:
    """Those of a further product. The night is kept without it, as a Raman channel's day is."""
    try:
        return [f"{one} of {step}" for one in _cautions(product, VARIABLES[step])]
    except LidarError:
        return [f"no values of {step}"]


def _cautions(product: xr.Dataset, name: str) -> list[str]:
    """Those on a product's values. Refuses one that has none."""
    values, flags = (one.values for one in xr.broadcast(product[name], product["quality_flag"]))
    valid = np.isfinite(values)
    if valid.any():
        cautions = _shares(flags[valid], _TROUBLE)
        if name == "aerosol_backscatter":
            named = Flag(int(np.bitwise_or.reduce(flags[valid]))) & _TROUBLE
            others = (_TROUBLE | Flag.INCOMPLETE_OVERLAP | Flag.MISSING_DATA) & ~named
            columns = _shares(product["column_flag"].values, others)
            cautions += [f"{one} of the optical depths" for one in columns]
        return cautions
    counts = {one: np.count_nonzero(flags & one.value) for one in Flag(EXPLAINS_NAN)}
    found = sorted((one for one in counts if counts[one]), key=lambda one: -counts[one])
    found = [one for one in found if one != Flag.OUTSIDE_RANGE] or found
    reasons = (f"{one.name}: {MEANINGS[one].removeprefix('NaN: ')}" for one in found[:3])
    raise LidarError(" ".join((f"All of {name} is NaN.", *reasons)))
