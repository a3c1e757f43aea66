"""Two channels that see the polarization differently, and what their optics make of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.model.arguments import Kind, in_si, is_window
from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or, knows, peek, spread
from xlidar.model.light import Light
from xlidar.model.packed import Packed
from xlidar.model.recognition import input_name
from xlidar.model.types import Array, Physical
from xlidar.signal.counter import per_shot, two_channels
from xlidar.signal.fitness import Need, blanked, unfit_for, unfit_to_add
from xlidar.signal.range_correction import SIGNALS
from xlidar.signal.subtract_background import without_background

_ELASTIC = Need("elastic channels", (Light.ELASTIC, Light.ELASTIC_OR_ROTATIONAL))
_CROSSTALK = {
    "g": Kind("a number", "1", "1", limits=(1e-3, 10)),
    "h": Kind("a number", "1", "-1", limits=(-10, 10)),
}
_IDEAL = {"g": (1.0, 1.0), "h": (1.0, -1.0)}
_OF_AIR = Kind("a depolarization ratio", "1", "0.4 %", limits=(0, 0.05))
#: Coordinates that describe one channel or its calibration, and so not a result.
_OF_A_CHANNEL = (
    "channel",
    "polarization",
    "detection",
    "crosstalk_g",
    "crosstalk_h",
    "gain_ratio",
    "gain_ratio_uncertainty",
    "molecular_depolarization",
    "millivolts_per_count",
    "corrected_dead_time",
    "bin_shift",
)


@dataclass(frozen=True)
class Crosstalk:
    """Each channel sees ``G + H a`` of the echo, with ``a = (1 - d) / (1 + d)``."""

    g_parallel: Array
    g_cross: Array
    h_parallel: Array
    h_cross: Array

    def signal_ratio(self, depolarization: Array) -> Array:
        """Cross over parallel, for equal gains."""
        a = (1 - depolarization) / (1 + depolarization)
        return (self.g_cross + self.h_cross * a) / (self.g_parallel + self.h_parallel * a)

    def depolarization(self, signal_ratio: Array) -> tuple[Array, Array]:
        """The inverse of `signal_ratio`, and its derivative (Freudenthaler 2016)."""
        along, across = self.g_parallel + self.h_parallel, self.g_parallel - self.h_parallel
        denominator = self.g_cross - self.h_cross - signal_ratio * across
        value = (signal_ratio * along - (self.g_cross + self.h_cross)) / denominator
        return value, (along + value * across) / denominator


@dataclass(frozen=True)
class PolarizedPair:
    """The two signals, free of background."""

    parallel: xr.Dataset
    cross: xr.Dataset
    #: The kernel's input, which arrives as `Crosstalk`.
    crosstalk: Packed

    @classmethod
    def of(
        cls, data: xr.Dataset, purpose: str, parallel: Any, cross: Any, g: Any, h: Any
    ) -> "PolarizedPair":
        """From a user's arguments. A g or h of None is the data's, or that of ideal optics."""
        input_name(data, purpose, *SIGNALS)
        pair = two_channels(data, parallel=parallel, cross=cross)
        if _is_labelled(pair[1], "parallel"):
            raise LidarError(
                f"cross={cross!r} is polarized along the laser. Name the cross channel; or, if the "
                "header is wrong, correct it with .lidar.assign_instrument(polarization=...)."
            )
        # A total channel can take the place of either, once its H is known.
        polarized = [c.drop_vars("polarization") if _is_labelled(c, "total") else c for c in pair]
        unfit = unfit_to_add(polarized[0], polarized[1], purpose)
        unfit = unfit | unfit_for(pair[0], purpose, _ELASTIC)
        parts = _crosstalk(pair, "g", g) | _crosstalk(pair, "h", h)
        contrast = parts["h_parallel"] / parts["g_parallel"] - parts["h_cross"] / parts["g_cross"]
        if (known := peek(contrast)) is not None and not (known > 0).any():
            raise LidarError(
                "By g and h, the parallel channel sees no more of the laser's polarization than "
                "the cross one. Give them as (parallel, cross), such as h=(1, -1)."
            )
        along, across = (without_background(channel, purpose) for channel in pair)
        return cls(blanked(along, unfit), across, Packed(Crosstalk, parts))

    @property
    def scale(self) -> xr.Variable:
        """Takes cross over parallel counts to the ratio for one shot each, in mV if analog."""
        return per_shot(self.cross) / per_shot(self.parallel)

    @property
    def described(self) -> xr.Dataset:
        """The data whose coordinates and history a result takes."""
        return self.parallel.drop_vars(_OF_A_CHANNEL, errors="ignore")

    def molecular_depolarization(self, given: Physical) -> xr.Variable | None:
        """That of clean air behind the filter: as given, or else the data's, if they have one."""
        name = "molecular_depolarization"
        if given is not None:
            return spread(self.cross, given, _OF_AIR, name, along="time")
        return self.cross.variables[name] if knows(self.cross, name) else None


def _is_labelled(channel: xr.Dataset, polarization: str) -> bool:
    labels = peek(coordinate_or(channel, "polarization", ""))
    return labels is not None and bool(np.all(labels == polarization))


def _crosstalk(
    pair: tuple[xr.Dataset, xr.Dataset], name: str, given: Any
) -> dict[str, xr.Variable]:
    if given is not None and not (is_window(given) and len(given) == 2):
        raise LidarError(f"{name} must be a pair (parallel, cross), such as {_IDEAL[name]}.")
    parts = {}
    for index, (role, channel) in enumerate(zip(("parallel", "cross"), pair, strict=True)):
        if given is not None:
            value = xr.Variable((), in_si(given[index], _CROSSTALK[name], name))
        elif knows(channel, f"crosstalk_{name}"):
            value = channel.variables[f"crosstalk_{name}"]
        elif name == "h" and _is_labelled(channel, "total"):
            raise LidarError(
                f"The {role} channel is labelled as seeing both polarizations. If it does, give "
                f"h={((0, -1), (1, 0))[index]}; if the header is wrong, give h=(1, -1)."
            )
        else:
            value = xr.Variable((), _IDEAL[name][index])
        parts[f"{name}_{role}"] = value
    return parts
