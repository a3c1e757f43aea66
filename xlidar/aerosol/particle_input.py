"""The backscatter ratio behind a particle depolarization: its source, light and resolution."""

import bisect
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.polarized_pair import PolarizedPair
from xlidar.aerosol.raman_lines import parabolic_means, window_weights
from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.optics import Optics, resolve_optics
from xlidar.atmosphere.reference import resolve, standardized_argument
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import standardize
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError, warn
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, flag_where
from xlidar.model.instrument import coordinate_or, peek
from xlidar.model.packed import Output
from xlidar.model.types import Array
from xlidar.numerics.compiled import kernel
from xlidar.numerics.loops import moving_any
from xlidar.signal.backscatter_ratio import NAME, GivenRatio, given_ratio
from xlidar.uncertainty.filtering import Filtering, filtering_of
from xlidar.uncertainty.profiles import Profiles

_AEROSOL, _ECHO = "aerosol_backscatter", "molecular_attenuated_backscatter"
#: Of the two measures of resolution, this one grows with every further filter.
_WIDTH = "vertical_resolution_cutoff"
#: Resolutions that differ by less than this share come from the same filters.
_SAME = 1e-4
#: In m: that of the air's echo, which is near enough within one window.
_SCALE_HEIGHT = 8e3


@dataclass(frozen=True)
class Matching:
    """What brings the polarized signals to the resolution of the backscatter ratio."""

    altitude: Array
    #: The bins on either side of each in a parabolic mean, which is that of `raman_aerosol`.
    half: Array
    #: Where that does not give the ratio's own filter, the bins in the coarser resolution; else 0.
    unmatched: Array
    #: The attributes that describe the widest filter.
    attrs: dict[str, Any]

    @classmethod
    def of(cls, signal: xr.Dataset, ratio: xr.Dataset) -> "Matching":
        """From what the two record of their filters."""
        z, ours, theirs = (
            altitudes(signal),
            Filtering.of(signal, "counts"),
            Filtering.of(ratio, NAME),
        )

        def after(half: int) -> Filtering:
            return ours.then(window_weights(half)[2]) if half else ours

        @functools.cache
        def width(half: int) -> float:
            return float(after(half).resolution(1)[_WIDTH].values[0])

        stated = coordinate_or(ratio, _WIDTH, theirs.resolution(1)[_WIDTH].values[0])
        stated = stated.max([dim for dim in stated.dims if dim != "altitude"])
        levels = altitudes(ratio)
        wanted = np.interp(z, levels, np.broadcast_to(np.nan_to_num(stated.values), levels.shape))
        # The spacing of a table's levels is no filter that the signals could be given.
        is_filtered = theirs.is_smoothed or _WIDTH in ratio.coords
        halves = range(min(int(2 * wanted.max() / ours.step), z.size // 2) * is_filtered)
        each, which = np.unique(wanted * (1 - _SAME), return_inverse=True)
        half = np.array([bisect.bisect_left(halves, one, key=width) for one in each])[which]
        reached = np.array([width(one) for one in half.tolist()])
        coarser = np.ceil(np.maximum(reached, wanted) / ours.step).astype(int)
        unmatched = np.where(np.abs(reached - wanted) > _SAME * wanted, coarser, 0)
        return cls(z, half, unmatched, after(int(half.max())).attributes() if half.any() else {})

    def smoothed(self, signal: Profiles, distance: Array) -> Profiles:
        """A signal over that of clean air, as the ratio was when it was smoothed."""
        signal = signal.scaled(distance**2 * np.exp(self.altitude / _SCALE_HEIGHT))
        signal = signal.rearranged(np.asarray)
        mean, asked = parabolic_means(signal, np.maximum(self.half, 1)), self.half > 0
        value = np.where(asked, mean.value, signal.value)
        errors = {s: np.where(asked, mean.errors[s], error) for s, error in signal.errors.items()}
        flag = signal.flag | flag_where(np.isnan(value) & ~np.isnan(signal.value), Flag.FILTER_EDGE)
        for caution in Flag(int(np.bitwise_or.reduce(flag, axis=None)) & ~EXPLAINS_NAN):
            flag = flag | flag_where(_within(flag & caution.value != 0, self.half), caution)
        return Profiles(value, np.where(asked, mean.variance, signal.variance), errors, flag)

    def mismatch(self, ratio: Array) -> Array:
        """By how much the ratio depends on its resolution, where that is not the signals'."""
        if not self.unmatched.any():
            return np.zeros((1, 1))
        exact = Profiles(ratio, np.zeros(ratio.shape), {}, np.zeros(ratio.shape, FLAG_DTYPE))
        mean = parabolic_means(exact, np.maximum(self.unmatched, 1)).value
        return np.where(self.unmatched > 0, np.nan_to_num(mean - ratio), 0.0)


@kernel
def _within(condition: Array, half: Array) -> Array:
    """Whether a condition holds anywhere in each bin's window, for many profiles."""
    found = np.zeros(condition.shape, np.bool_)
    for p in range(len(condition)):
        for i, is_near in enumerate(moving_any(condition[p], half)):
            found[p, i] = is_near
    return found


@dataclass(frozen=True)
class ParticleInput:
    """A `backscatter_ratio` argument of `depolarization`."""

    ratio: GivenRatio
    #: H over G of the channel that measured it: 0 for the total signal, 1 for a parallel one.
    contrast: xr.Variable
    matching: Matching

    @classmethod
    def of(cls, pair: PolarizedPair, parallel: Any, value: Any) -> "ParticleInput":
        """From a profile, or the result of `raman_aerosol` or `fernald`."""
        is_fernald = isinstance(value, xr.Dataset) and NAME not in value and _ECHO in value
        value = _from_fernald(value) if is_fernald else value
        ratio = given_ratio(value, pair.parallel)
        other = peek(ratio.is_of_other(coordinate_or(pair.parallel, "wavelength", np.nan)))
        if other is not None and other.any():
            raise LidarError(
                f"{NAME} is for another wavelength than the two channels have. Give the ratio at "
                "theirs, or leave it out."
            )
        profile = standardized_argument(
            (value[NAME] if isinstance(value, xr.Dataset) else value).to_dataset(name=NAME), NAME
        )
        contrast = _contrast(pair, parallel, profile, str(value.attrs.get("history", "")))
        if is_fernald and (known := peek(contrast)) is not None and (known > 0.5).any():
            warn(
                f"{NAME} is the result of fernald for a parallel channel. The light that it misses "
                "is added, but its lidar ratio had to be 1 + the particles' depolarization times "
                "the true one. Give fernald the result of .lidar.total_signal()."
            )
        return cls(ratio, contrast, Matching.of(pair.parallel, profile))


def _contrast(pair: PolarizedPair, parallel: Any, ratio: xr.Dataset, history: str) -> xr.Variable:
    """By the name of the ratio's channel if that is the pair's, or else by its polarization."""
    labels = coordinate_or(ratio, "channel", None).values.ravel().tolist()
    if labels == [parallel] or f"raman_aerosol(elastic={parallel!r}," in history:
        return pair.crosstalk.parts["h_parallel"] / pair.crosstalk.parts["g_parallel"]
    polarization = np.char.lower(coordinate_or(ratio, "polarization", "").values.astype(str))
    return xr.Variable((), float(np.isin(polarization, ("p", "parallel")).all()))


def _from_fernald(given: xr.Dataset) -> xr.Dataset:
    """The result holds the air's echo, which is its backscatter once the dimming is undone."""
    result = standardize(given)
    air = map_profiles(
        functools.partial(_air_backscatter, altitudes(result)),
        {
            "echo": result.variables[_ECHO],
            "distance": result.variables["range"],
            "optics": resolve_optics(result, extinction=True, ozone="standard")[0],
            "air": resolve("ussa76", result, "ref", "air_density").column,
        },
        {"backscatter": Output()},
    )["backscatter"]
    fields = {
        NAME + role: result.variables[_AEROSOL + role] / air
        for role in ("", "_uncertainty", "_uncertainty_random", "_noise")
        if _AEROSOL + role in result
    }
    fields[NAME] = fields[NAME] + 1
    for field in fields.values():
        field.attrs = {"units": "1"}
    fields[NAME].attrs |= filtering_of(result, _AEROSOL)
    return result.drop_vars(set(result.data_vars) - {"quality_flag"}).assign(fields)


def _air_backscatter(
    z: Array, echo: Array, distance: Array, optics: Optics, air: Column
) -> dict[str, Array]:
    clean = CleanAir.of(z, distance, optics, air)
    return {"backscatter": echo * clean.backscatter / clean.echo}
