"""Each night's departure from its climatology."""

import functools

import numpy as np
import xarray as xr

from xlidar.engine.operation import operation, product
from xlidar.model.flags import FLAG_DTYPE, Flag
from xlidar.model.types import Array, Physical
from xlidar.statistics.caveats import scaled_to_reference
from xlidar.statistics.climatology import group_means, groups_of, untimed
from xlidar.statistics.nightly import nightly, over_all_nights
from xlidar.uncertainty.filtering import filtering_of


@operation
def anomaly(
    data: xr.Dataset,
    by: str = "month",
    *,
    variable: str | None = None,
    min_top: Physical = None,
    outliers: float | None = None,
    min_coverage: Physical = 0.5,
) -> xr.Dataset:
    """Each night's mean less the `climatology` of its month, season or year, or of all.

    Parameters
    ----------
    by, variable, min_top, outliers, min_coverage
        As in `climatology`. Only the main variable is used.

    Returns
    -------
    xarray.Dataset
        Along `night`: `<name>_anomaly`, with its uncertainty from photon noise and a flag, and
        `relative_anomaly`. A night that is alone in its group has none.

    Examples
    --------
    The last of four simulated nights is made 8 K warmer.

    >>> import xlidar
    >>> truth = xlidar.simulate.rayleigh(nights=4, night_length="15 min").true_temperature
    >>> truth[-5:] += 8
    >>> result = truth.rename("air_temperature").lidar.anomaly("all")
    >>> result.air_temperature_anomaly.sel(altitude=40e3, method="nearest").values.round()
    array([-2., -2., -2.,  6.])
    """
    nights = nightly(data, "anomaly", variable, min_coverage, min_top, outliers)
    part, name = nights.parts[nights.main], f"{nights.main}_anomaly"
    labels, group = groups_of(nights.dates, by)
    note = scaled_to_reference(nights.data, nights.main, "anomaly")
    outputs = {
        name: float,
        f"{name}_uncertainty": float,
        "relative_anomaly": float,
        "quality_flag": FLAG_DTYPE,
    }
    kernel = functools.partial(_anomalies, name, labels.size)
    fields = over_all_nights(kernel, {**part, "group": group}, nights.dates.size, outputs, "night")
    if not nights.has_uncertainty(nights.main):
        del fields[f"{name}_uncertainty"]
    coords, parameters = {"night": nights.dates}, {"by": by, **nights.record}
    return product(
        untimed(nights),
        None,
        "anomaly",
        fields,
        coords=coords,
        attrs=filtering_of(nights.data, nights.main) | note,
        units=nights.units,
        parameters=parameters,
    )


def _anomalies(
    name: str, groups: int, mean: Array, noise: Array, group: Array, cautions: Array, **rest: Array
) -> dict[str, Array]:
    found = group_means(groups, group[:, 0], False, False, mean, noise, group=group, **rest)
    usual = np.where(found["count"] > 1, found[""], np.nan)[group[:, 0]]
    return {
        name: mean - usual,
        f"{name}_uncertainty": noise + 0 * (mean - usual),
        "relative_anomaly": mean / usual - 1,
        "quality_flag": np.where(np.isnan(mean - usual), Flag.TOO_FEW_PROFILES.value, cautions),
    }
