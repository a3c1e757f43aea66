"""Smooth counts or products in altitude."""

import functools

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, whole_number
from xlidar.model.axes import altitudes
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name
from xlidar.model.sources import sources_in
from xlidar.model.types import Array, Physical
from xlidar.model.variables import parent_of, spec_of
from xlidar.numerics.convolution import filtered
from xlidar.numerics.running import last_true
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.signal.smooth.kernels import kernel_for, smoothed, smoothed_counts
from xlidar.uncertainty.estimates import refuse_other_levels
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs

#: What can be smoothed, the main variable of a product first, and whether it falls exponentially.
_EXPONENTIAL = {
    "air_temperature": False,
    "air_density": True,
    "number_density": True,
    "relative_density": True,
    "air_pressure": True,
    "perturbation": False,
    "aerosol_backscatter": False,
    "aerosol_extinction": False,
    "range_corrected_signal": True,
    "counts": True,
}


@operation
def smooth(
    data: xr.Dataset, window: Physical, *, kernel: str = "boxcar", order: int = 2
) -> xr.Dataset:
    """Smooth in altitude, and keep track of the resolution and of the noise's correlation.

    Counts, density and pressure fall exponentially, and a plain filter would raise them. They
    are divided by what the filter does to an exponential of their local slope. Where the kernel
    reaches beyond the data, the result is NaN.

    Parameters
    ----------
    window
        The full length of the kernel; for ``"lowpass"``, the wavelength at which the gain is 0.5.
    kernel
        ``"boxcar"``, ``"hann"``, ``"savgol"`` (Savitzky-Golay, on an odd number of bins) or
        ``"lowpass"`` (a sinc in a Hann window, three times as long as `window`).
    order
        Of the Savitzky-Golay polynomial.

    Returns
    -------
    xarray.Dataset
        The same variables, with two coordinates for all the filters so far:
        `vertical_resolution`, the full width at half maximum of the impulse response, and
        `vertical_resolution_cutoff`, half the wavelength at which the gain is 0.5.

    References
    ----------
    - Leblanc et al. (2016), Atmos. Meas. Tech. 9, 4029: the NDACC definitions of resolution.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min")
    >>> smoothed = raw.lidar.smooth("1.1 km").sel(altitude=40e3, method="nearest")
    >>> print(f"{smoothed.vertical_resolution:.0f} m")
    1100 m
    """
    main = input_name(data, "smooth", *_EXPONENTIAL)
    refuse_other_levels(data, main, "smooth")
    z = altitudes(data)
    length = in_si(window, kinds.LENGTH, "window")
    weights = kernel_for(z, kernel, length, whole_number(order, "order", least=0), "window")
    distance = data.variables.get("range", xr.Variable((), np.nan))

    names = [name for name in _EXPONENTIAL if name in data.data_vars]
    twin = {"air_density", "number_density"} <= set(names)
    fields = {
        str(name): data.variables[name]
        for name in data.data_vars
        if spec_of(str(name)) is not None and parent_of(str(name)) not in names
    }
    # The main variable comes last, so that its flag is the one that stays.
    for name in reversed([name for name in names if not (twin and name == "number_density")]):
        parts = sources_of(data, name) if sources_in(data.data_vars, name) else []
        kernel_of_name = functools.partial(_smooth, name, weights, z)
        outputs = {
            **profile_outputs(name, parts, noise=f"{name}_noise" in data.data_vars),
            "top_altitude": Output(()),
        }
        fields |= map_profiles(
            kernel_of_name, {"profiles": pack(data, name), "distance": distance}, outputs
        )
    if "top_altitude" not in data.data_vars:
        del fields["top_altitude"]
    for role in ("", "_uncertainty", "_uncertainty_random") if twin else ():
        fields[f"number_density{role}"] = fields[f"air_density{role}"] / MOLECULE_MASS
    if f"{main}_budget" in data.data_vars:
        fields[f"{main}_budget"] = _budget(data[f"{main}_budget"], fields, main, weights)

    filtering = Filtering.of(data, main).then(weights)
    result = product(
        data,
        main,
        "smooth",
        fields,
        attrs=filtering.attributes(),
        parameters={"window": length, "kernel": kernel, "bins": weights.size},
    )
    foreign = {name: data[name] for name in data.data_vars if name not in result}
    return result.assign(foreign).assign_coords(filtering.resolution(z.size))


def _smooth(
    name: str, weights: Array, z: Array, profiles: Profiles, distance: Array
) -> dict[str, Array]:
    if name == "counts":
        result = smoothed_counts(profiles, weights, z, distance)
    else:
        result = smoothed(profiles, weights, float(z[1] - z[0]), exponential=_EXPONENTIAL[name])
    top = last_true(np.isfinite(result.value))
    return {**result.fields(name), "top_altitude": np.where(top >= 0, z[top], np.nan)}


def _budget(
    budget: xr.DataArray, fields: dict[str, xr.Variable], name: str, weights: Array
) -> xr.Variable:
    """Correlated sources are smoothed as they are; detection noise is what they leave."""
    smoothed_budget = map_profiles(
        functools.partial(_filter_entries, weights),
        {"entries": budget.variable},
        {"entries": Output()},
    )["entries"]
    is_detection = budget["source"].variable == "detection"
    others = smoothed_budget.where(~is_detection, 0.0)
    left = fields[f"{name}_uncertainty"] ** 2 - (others**2).sum("source", skipna=False)
    return others.where(~is_detection, left.clip(0) ** 0.5) + 0 * fields[name]


def _filter_entries(weights: Array, entries: Array) -> dict[str, Array]:
    whole = Profiles(entries, entries, {}, entries).bridged(np.arange(entries.shape[1]), np.inf)
    return {"entries": np.abs(filtered(whole.value, weights))}
