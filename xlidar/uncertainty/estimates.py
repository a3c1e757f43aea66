"""Tell a result of optimal estimation, whose noise no single filter describes."""

import xarray as xr

from xlidar.model.errors import LidarError
from xlidar.model.recognition import steps_of

#: The dimensions of its averaging kernel and of its residuals, beside those of its profiles.
FIT_DIMS = ("kernel_altitude", "bin_altitude")


def is_optimal_estimate(data: xr.Dataset, name: str) -> bool:
    """Whether a variable stems from `optimal_temperature`, even if its attributes are lost."""
    has_response = name != "counts" and "measurement_response" in data.data_vars
    return has_response or "optimal_temperature" in steps_of(data, name)


def refuse_optimal_estimate(data: xr.Dataset, name: str, step: str, fix: str) -> None:
    """For a step that combines altitudes, and takes the noise's correlation as the same at all."""
    if is_optimal_estimate(data, name):
        raise LidarError(
            f"{step} cannot take the result of optimal_temperature. Its resolution, the "
            "correlation of its noise and the share of its prior all change with altitude, so the "
            f"uncertainty would be wrong. {fix}"
        )


def refuse_other_levels(data: xr.Dataset, name: str, step: str) -> None:
    """That, for a step that changes the vertical resolution."""
    fix = (
        "Fit the counts again with another grid, such as grid='2 km', or use .lidar.temperature()."
    )
    refuse_optimal_estimate(data, name, step, fix)
