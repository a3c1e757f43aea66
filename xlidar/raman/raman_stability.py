"""What drifts of the calibration constants do to the temperature."""

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_profiles
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.instrument import aligned
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical
from xlidar.raman import coefficients
from xlidar.raman.law import Constants

#: The middle of the paper's temperatures.
_USUAL_TEMPERATURE = 259.0


@operation
def raman_stability(
    data: xr.Dataset, reference: xr.Dataset | None = None, *, temperature: Physical = None
) -> xr.Dataset:
    """How calibrations differ over time (Liu et al. 2016, tables 2 to 5).

    Parameters
    ----------
    reference
        The calibration that they are held against; of several, their mean. By default the mean
        of the data's own.
    temperature
        At which the effect is stated: by default each calibration's `mean_temperature`, or 259 K.

    Returns
    -------
    xarray.Dataset
        For each calibration `a` and `b`; `a_change` and `b_change`, relative to the size of the
        reference's; and the `difference` that using the reference in its place would make to
        the temperature, with uncertainty and flag. Its standard deviation is the real scatter.

    References
    ----------
    - Liu et al. (2016), Spectroscopy and Spectral Analysis 36, 1978.

    Examples
    --------
    Three simulated profiles are each calibrated against the truth.

    >>> import xlidar
    >>> raw = xlidar.simulate.raman(night_length="15 min", bin_width="150 m")
    >>> sonde = raw.true_temperature.isel(time=1)
    >>> fits = raw.lidar.raman_calibration(sonde, low="low", high="high")
    >>> fits.lidar.raman_stability().difference.values.round(1)
    array([ 0.4, -0.1, -0.3])
    """
    data = coefficients.checked(data, "The input of raman_stability")
    fixed = data if reference is None else coefficients.checked(reference, "reference")
    if "time" in fixed.dims:
        fixed = coefficients.nightly_means(fixed, all_as_one=True).isel(time=0)
    at = data.variables.get("mean_temperature", xr.Variable((), _USUAL_TEMPERATURE))
    if temperature is not None:
        at = xr.Variable((), in_si(temperature, kinds.TEMPERATURE, "temperature"))
    names = ("a", "b", "a_change", "b_change", "difference", "difference_uncertainty")
    fields = map_profiles(
        _drift,
        {
            "own": coefficients.packed(data),
            "fixed": coefficients.packed(aligned(data, fixed, "reference")),
            "at": at,
        },
        {**dict.fromkeys(names, Output(())), "quality_flag": Output((), FLAG_DTYPE)},
    )
    parameters = {"a": fixed.variables["a"], "b": fixed.variables["b"], "temperature": at}
    return product(data, None, "raman_stability", fields, units="K", parameters=parameters)


def _drift(own: Constants, fixed: Constants, at: Array) -> dict[str, Array]:
    found, slope = fixed.temperature(own.log_ratio(at))
    change = (own.values[:, :2] - fixed.values[:, :2]) / np.abs(fixed.values[:, :2])
    return {
        "a": own.values[:, :1],
        "b": own.values[:, 1:2],
        "a_change": change[:, :1],
        "b_change": change[:, 1:],
        "difference": found - at,
        "difference_uncertainty": np.abs(slope) * np.hypot(own.spread(at), fixed.spread(at)),
        "quality_flag": flag_where(np.isnan(found), Flag.MISSING_DATA),
    }
