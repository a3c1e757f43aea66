"""Find the smoothing and the calibration window that agree best with the sonde."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.atmosphere.columns import Column
from xlidar.atmosphere.sampling import Sampler
from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, is_window, one_of, variable_in_si, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, anywhere
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.model.variables import attributes
from xlidar.raman.channels import raman_pair
from xlidar.raman.law import LAWS, fit, invert
from xlidar.raman.raman_calibration import LEAST_BINS, refuse_swapped, sonde_for
from xlidar.signal.smooth.kernels import kernel_for, smoothed_counts
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.profiles import Profiles

#: Those that the paper tries.
_WIDTHS = (300.0, 450.0, 600.0, 750.0, 900.0, 1200.0, 1500.0, 2000.0)
_WINDOWS = ((500.0, 6e3), (500.0, 7e3), (500.0, 8e3), (1e3, 7e3), (2e3, 7e3))
_BEST = ("best_smoothing", "best_window_bottom", "best_window_top")


@dataclass(frozen=True)
class _Plan:
    sampler: Sampler
    filtering: Filtering
    widths: Array
    kernels: list[Array]
    windows: list[tuple[float, float]]
    fitted: list[slice]
    compared: slice
    size: int
    least_range: float


@operation
def raman_scan(
    data: xr.Dataset,
    sonde: Any,
    *,
    low: Any = None,
    high: Any = None,
    smoothing: Any = _WIDTHS,
    windows: Any = _WINDOWS,
    altitude: Window = ("1 km", "8 km"),
    kernel: str = "boxcar",
    law: str = "linear",
    min_temperature_range: Physical = "10 K",
    max_time: Physical = "3 h",
    max_distance: Physical = "100 km",
) -> xr.Dataset:
    """The deviation from a sonde for each smoothing width and calibration window.

    Each profile is smoothed, calibrated and retrieved as by `smooth`, `raman_calibration` and
    `raman_temperature`, and compared with the sonde as it is (Liu et al. 2016, sections 3.1 and
    3.2). Too little smoothing leaves noise, and too much takes the sonde's structure away.

    Parameters
    ----------
    smoothing, kernel
        The widths to try, and the kernel.
    windows
        The calibration windows to try, each a pair of altitudes. They are used whole, also
        where they reach into incomplete overlap.
    altitude
        Where the deviation is taken. Only bins that every trial retrieves count.
    sonde, low, high, law, min_temperature_range, max_time, max_distance
        As in `raman_calibration`.

    Returns
    -------
    xarray.Dataset
        `mean_absolute_difference` on ``(smoothing, window)`` for each profile, with the standard
        error of that mean; `best_smoothing`, `best_window_bottom` and `best_window_top`; a flag.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    The simulation's truth stands in for a sonde. The result is in kelvin, for each width.

    >>> import xlidar
    >>> raw = xlidar.simulate.raman(night_length="5 min", bin_width="30 m")
    >>> sonde = raw.true_temperature.isel(time=0)
    >>> scan = raw.lidar.raman_scan(
    ...     sonde, low="low", high="high", smoothing=["90 m", "600 m"], windows=[("1 km", "7 km")]
    ... )
    >>> scan.mean_absolute_difference.values.ravel().round(1)
    array([2.5, 1.5])
    """
    signal, inputs = raman_pair(data, "raman_scan", low, high)
    z = altitudes(signal)
    widths = np.atleast_1d(variable_in_si(smoothing, kinds.LENGTH, "smoothing").values).astype(
        float
    )
    if not is_window(windows) or len(windows) == 0 or widths.size == 0:
        raise LidarError("smoothing must hold widths, and windows pairs such as ('1 km', '7 km').")
    pairs = windows if is_window(windows[0]) else [windows]
    limits = [window_in_si(pair, kinds.ALTITUDE, "windows") for pair in pairs]
    compared = window_in_si(altitude, kinds.ALTITUDE, "altitude")
    least = in_si(min_temperature_range, kinds.TEMPERATURE_DIFFERENCE, "min_temperature_range")
    reference, _ = sonde_for(signal, sonde, limits, least, max_time, max_distance)
    plan = _Plan(
        Sampler.of(signal, "counts", reference),
        Filtering.of(signal, "counts"),
        widths,
        [kernel_for(z, kernel, width, 2, "smoothing") for width in widths],
        limits,
        [bins_in(window, z, "windows", least=LEAST_BINS) for window in limits],
        bins_in(compared, z, "altitude"),
        LAWS[one_of(law, LAWS, "law")],
        least,
    )
    grid = Output(("smoothing", "window"))
    fields = map_profiles(
        functools.partial(_scan, plan),
        {
            **inputs,
            "sonde": reference.column,
            "distance": signal.variables.get("range", xr.Variable((), np.nan)),
        },
        {
            "mean_absolute_difference": grid,
            "mean_absolute_difference_uncertainty": grid,
            **dict.fromkeys(_BEST, Output(())),
            "quality_flag": Output((), FLAG_DTYPE),
        },
        {"smoothing": widths.size, "window": len(limits)},
    )
    refuse_swapped(fields["quality_flag"], low, high)
    coords: dict[str, Any] = {"smoothing": widths}
    for name, ends in zip(("window_bottom", "window_top"), np.transpose(limits), strict=True):
        coords[name] = xr.Variable("window", ends, attributes(name))
    parameters = {"sonde": reference.label, "low": low, "high": high, "altitude": compared}
    parameters |= {"kernel": kernel, "law": law}
    return product(
        signal, None, "raman_scan", fields, coords=coords, units="K", parameters=parameters
    )


def _scan(
    plan: _Plan, low: Profiles, high: Profiles, scale: Array, sonde: Column, distance: Array
) -> dict[str, Array]:
    z, shape = plan.sampler.altitude, low.value.shape
    truth = plan.sampler.temperature(sonde, plan.compared)
    fitted = slice(min(b.start for b in plan.fitted), max(b.stop for b in plan.fitted))
    trials, flags = [], []
    for weights in plan.kernels:
        pair = [
            smoothed_counts(s, weights, z, distance)
            for s in (low.scaled(scale), high.broadcast_to(shape))
        ]
        seen = replace(plan.sampler, filtering=plan.filtering.then(weights)).temperature(
            sonde, fitted
        )
        for bins in plan.fitted:
            found = fit(pair[0], pair[1], seen, z, bins, plan.size, plan.least_range)
            temperature = invert(pair[0], pair[1], found.constants, z)[0].value
            trials.append(np.abs(temperature - truth)[:, plan.compared])
            flags.append(found.flag)
    apart = np.stack(trials, axis=1)
    worked = np.isfinite(apart).any(axis=2, keepdims=True)
    common = (np.isfinite(apart) | ~worked).all(axis=1, keepdims=True) & worked
    count = common.sum(axis=2)
    mean = np.where(common, apart, 0.0).sum(axis=2) / count
    variance = np.where(common, apart - mean[..., None], 0.0) ** 2
    independent = np.maximum(count * (z[1] - z[0]) / np.repeat(plan.widths, len(plan.fitted)), 1)
    width, window = np.divmod(np.nan_to_num(mean, nan=np.inf).argmin(axis=1), len(plan.fitted))
    failed = np.isnan(mean).all(axis=1, keepdims=True)
    best = np.where(failed, np.nan, np.c_[plan.widths[width], np.array(plan.windows)[window]])
    grid = (len(mean), plan.widths.size, -1)
    reasons = np.bitwise_or.reduce(flags)
    return {
        "mean_absolute_difference": mean.reshape(grid),
        "mean_absolute_difference_uncertainty": np.sqrt(
            variance.sum(axis=2) / count / independent
        ).reshape(grid),
        **dict(zip(_BEST, best.T[..., None], strict=True)),
        "quality_flag": failed * np.where(reasons, reasons, Flag.NO_SIGNAL.value)
        | anywhere(low.flag | high.flag, Flag.RESAMPLED, axis=1),
    }
