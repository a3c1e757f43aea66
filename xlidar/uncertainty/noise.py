"""Hand a variable to a kernel with its noise, whether that is stated, Poisson or unknown."""

import functools

import numpy as np
import xarray as xr

from xlidar.model.errors import warn
from xlidar.model.flags import EXPLAINS_NAN, FLAG_DTYPE, Flag, as_bits, flag_attributes, flag_where
from xlidar.model.packed import Packed
from xlidar.model.recognition import steps_of
from xlidar.model.sources import error_name, sources_in
from xlidar.model.types import Array
from xlidar.model.variables import FLAGS, LEVEL
from xlidar.model.witness import PROFILES
from xlidar.numerics.running import median_of_present, running_mean
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.profiles import Profiles

#: Bins on either side from whose scatter the noise of a bin is estimated.
_SCATTER_HALF_WIDTH = 20
_EDGE = 150.0

#: In bins up to this fine, analog noise is also judged on sums of this many.
_FINE_BIN, _BLOCK = 31.0, 8

#: After these steps counts are still sums of photons, and so their own variance.
_KEEP_POISSON = {"integrate", "screen", "screen_clouds", "despike"}

#: NetCDF leaves 9.97e36 where nothing was written, and xarray masks that only if a file says so.
_UNWRITTEN = 9e36


def sources_of(data: xr.Dataset, name: str) -> list[str]:
    """The sources of error that `pack` hands to a kernel.

    Examples
    --------
    >>> import xlidar
    >>> signal = xlidar.simulate.rayleigh(night_length="15 min").lidar.subtract_background()
    >>> xlidar.extend.sources_of(signal, "counts")
    ['background', 'background_model']
    """
    sources = sources_in(data.data_vars, name)
    both = {f"{name}_uncertainty", f"{name}_uncertainty_random"} <= set(data.data_vars)
    # Counts list every source they have; other products may give only totals.
    if sources or not both or name == "counts":
        return sources
    return ["shared_noise", "systematic"] if f"{name}_noise" in data.data_vars else ["systematic"]


def noise_of(data: xr.Dataset, name: str) -> xr.Variable | None:
    """The variable that comes nearest to stating the bin-to-bin noise of another."""
    names = (f"{name}_{role}" for role in ("noise", "uncertainty_random", "uncertainty"))
    return next((data.variables[one] for one in names if one in data.data_vars), None)


def flag_of(data: xr.Dataset, name: str, *, unlabelled: bool = False) -> xr.Variable | None:
    """The flag that goes with a variable: the first of ours on its dimensions, or on fewer.

    One that does not say what its bits mean counts only if it may be `unlabelled`.
    """
    beside = (f"{other}_uncertainty" in data.data_vars for other in PROFILES)
    if name == "counts" and noise_of(data, name) is None and any(beside):
        return None  # it is that of a product which was merged with them
    for key in FLAGS:
        if key in data.data_vars and set(data.variables[key].dims) <= set(
            data.variables[name].dims
        ):
            flag = data.variables[key]
            meanings = flag.attrs.get("flag_meanings")
            # Some operations lose the attributes; the variables beside it then show it is ours.
            if meanings is None and (unlabelled or f"{name}_uncertainty_random" in data.data_vars):
                return flag
            if flag_attributes()["flag_meanings"].startswith(str(meanings)):
                return flag
    return None


def bits_of(flag: xr.Variable) -> xr.Variable:
    """`as_bits` of a flag, lazy if that is."""
    if flag.chunks is None:
        return flag.copy(data=as_bits(flag.values))
    return flag.copy(data=flag.data.map_blocks(as_bits, dtype=FLAG_DTYPE))


def is_poisson(data: xr.Dataset, name: str) -> bool:
    """Whether no step has made a variable other than sums of photons, or of an analog signal."""
    return name == "counts" and set(steps_of(data, name)) <= _KEEP_POISSON


def pack(data: xr.Dataset, name: str, *, as_float: bool = True) -> Packed:
    """The input that gives a kernel this variable as `Profiles`.

    Without `as_float` integers stay as they are, which spares a kernel that sums them a copy.

    Examples
    --------
    Raw counts reach the kernel with their Poisson variance.

    >>> import xlidar
    >>> from xlidar.extend import Output, map_profiles, pack
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min", noise=False)
    >>> fields = map_profiles(
    ...     lambda counts: {"noise": counts.variance**0.5},
    ...     {"counts": pack(raw, "counts")},
    ...     {"noise": Output()},
    ... )
    >>> print(f"{raw.counts[0, 400]:.0f} +- {fields['noise'][0, 400]:.0f}")
    6270 +- 79
    """
    parts = {"value": data.variables[name]}
    if (noise := noise_of(data, name)) is not None:
        parts["noise"] = noise
        if name in PROFILES and steps_of(data, name) and f"{name}_uncertainty_random" not in data:
            warn(
                f"{name!r} comes with only some of its uncertainties, so all that is stated counts "
                "as noise, which averages down. Pass the whole Dataset to keep the errors apart."
            )
    elif is_poisson(data, name):
        parts["poisson"] = data.variables.get("detection", xr.Variable((), "photon")) != "analog"
    elif steps_of(data, name):
        warn(
            f"{name!r} comes without its uncertainties, so its noise is estimated from its "
            "scatter and other errors are left out. Pass the whole Dataset to keep them."
        )
    for source in sources_of(data, name):
        if error_name(name, source) in data.data_vars:
            parts[source] = data.variables[error_name(name, source)]
        else:
            total, suffix = ("combined", "") if source == "systematic" else ("random", "_random")
            parts[total] = data.variables[f"{name}_uncertainty{suffix}"]
    if (flag := flag_of(data, name)) is not None:
        parts["flag"] = flag
    if LEVEL in data.coords and set(data.variables[LEVEL].dims) <= set(parts["value"].dims):
        parts["level"] = data.variables[LEVEL]
    build = functools.partial(_build, as_float=as_float)
    if "altitude" not in parts["value"].dims and noise is not None:
        return Packed(functools.partial(build, correlation=np.ones(1), fine=False), parts)
    filtering = Filtering.of(data, name)
    fine = filtering.step <= _FINE_BIN
    return Packed(functools.partial(build, correlation=filtering.correlation, fine=fine), parts)


def _build(
    value: Array,
    correlation: Array,
    fine: bool,
    as_float: bool,
    noise: Array | None = None,
    poisson: Array | None = None,
    random: Array | None = None,
    combined: Array | None = None,
    flag: Array | None = None,
    level: Array | None = None,
    **errors: Array,
) -> Profiles:
    whole = value.dtype.kind in "iu"
    given = (noise, poisson, random, combined, flag, level, *errors.values())
    others = [array for array in given if array is not None]
    shape = np.broadcast_shapes(value.shape, *(other.shape for other in others))
    value = value.astype(float, copy=False) if as_float or not whole else value
    value = np.broadcast_to(value, shape)
    if flag is None:
        flag = np.zeros((1, 1), FLAG_DTYPE)
    elif flag.dtype != FLAG_DTYPE:  # `where` and `reindex` turn flags into floats with NaN
        flag = as_bits(flag)
        flag = np.where(np.isfinite(value), flag & ~EXPLAINS_NAN, flag)
    if not whole and (missing := ~((value < _UNWRITTEN) & (value > -np.inf))).any():
        if (missing & ~np.isnan(value)).any():
            value = np.where(missing, np.nan, value)
        if (unexplained := missing & (flag & EXPLAINS_NAN == 0)).any():
            flag = flag | flag_where(unexplained, Flag.MISSING_DATA)
    if noise is not None:
        variance = np.broadcast_to(np.square(noise, dtype=float), shape)
    elif poisson is None:
        variance = scatter_variance(value.astype(float, copy=False), correlation)
    else:
        variance = _counting_variance(value, poisson, fine)
    counted = variance
    for source, total in (("shared_noise", random), ("systematic", combined)):
        if total is not None:
            squared = np.square(total, dtype=float)
            errors[source], counted = np.sqrt(np.maximum(squared - counted, 0)), squared
    if level is None or not (stale := np.isfinite(level)).any():
        return Profiles(value, variance, errors, flag, correlation)
    # A value that was filled in still has the reason for which it was NaN.
    flag = np.where(stale & np.isfinite(value), flag & ~EXPLAINS_NAN | Flag.RESAMPLED.value, flag)
    return Profiles(value, variance, errors, flag, correlation).noisier(np.where(stale, level, 1.0))


def _counting_variance(counts: Array, poisson: Array, fine: bool) -> Array:
    # Photon counts that go negative have had a background taken off, and its noise is still in.
    raw = poisson & ~(np.fmin.reduce(counts, axis=1, keepdims=True) < 0)
    if raw.all():
        return counts
    counts = counts.astype(float, copy=False)
    scatter = scatter_variance(counts, np.ones(1))
    if fine:
        scatter = scatter * _bandwidth_factor(counts, scatter)
    return np.where(raw, counts, np.where(poisson, np.maximum(counts, scatter), scatter))


def _bandwidth_factor(values: Array, variance: Array) -> Array:
    """How much more sums of bins scatter than their bin-to-bin noise implies.

    An amplifier smooths the noise of neighbouring bins, and it is the sums that retrievals use.
    """
    if values.shape[1] < 30 * _BLOCK:
        return np.ones((1, 1))
    sums = np.lib.stride_tricks.sliding_window_view(values, _BLOCK, axis=1).sum(axis=2)
    for _ in range(4):
        sums = sums[:, _BLOCK:] - sums[:, :-_BLOCK]
    ratios = sums**2 / (70 * _BLOCK * variance[:, 5 * _BLOCK // 2 :][:, : sums.shape[1]])
    # By the median, which layers in the signal hardly move; that of chi-square is 0.455.
    factor = median_of_present(np.where(np.isfinite(ratios), ratios, np.nan).T)[:, None] / 0.455
    return np.where(factor > 1 + 10 / np.sqrt(values.shape[1] / _BLOCK), factor, 1.0)


def scatter_variance(values: Array, correlation: Array) -> Array:
    """The variance of the noise, from local fourth differences, which a smooth signal lacks."""
    if values.shape[1] < 5:
        return np.full(values.shape, np.nan)
    stencil = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
    lags = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    gain = stencil @ np.r_[correlation, np.zeros(5)][lags] @ stencil
    squares: Array = np.full(values.shape, np.nan)
    squares[:, 2:-2] = np.diff(values, 4, axis=1) ** 2 / gain
    # The edge of a layer is no noise: no square counts for far more than its block's median.
    block = _SCATTER_HALF_WIDTH
    padded = np.pad(squares, ((0, 0), (0, -squares.shape[1] % block)), "reflect")
    medians = median_of_present(padded.reshape(-1, block).T).reshape(len(squares), -1)
    ceiling = np.repeat(_EDGE * medians, block, axis=1)[:, : squares.shape[1]]
    squares = np.where((ceiling > 0) & (squares > ceiling), ceiling / _EDGE * 2, squares)
    return np.maximum(running_mean(squares, _SCATTER_HALF_WIDTH), 0.0)


def flag_beside(data: xr.Dataset, name: str) -> xr.Variable:
    """`flag_of`, with zeros for a variable that has none."""
    flag = flag_of(data, name, unlabelled=True)
    return xr.zeros_like(data.variables[name], FLAG_DTYPE) if flag is None else flag
