"""Add to what the data say about the instrument."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xlidar.engine.operation import plain_dataset, with_history, with_witnesses
from xlidar.model.axes import (
    vertical_axis,
    with_altitude_axis,
    with_geometry,
    with_loaded_range,
    with_time_axis,
)
from xlidar.model.channels import with_channels
from xlidar.model.errors import LidarError
from xlidar.model.instrument import PROPERTIES, with_instrument
from xlidar.model.recognition import steps_of, with_known_variables
from xlidar.model.types import Data, Physical
from xlidar.model.units import quantify


def assign_instrument(
    data: Data,
    *,
    channels: Iterable[str] | None = None,
    wavelength: Physical = None,
    emitted_wavelength: Physical = None,
    latitude: Physical = None,
    longitude: Physical = None,
    station_altitude: Physical = None,
    zenith_angle: Physical = None,
    shots: Physical = None,
    duration: Physical = None,
    pulse_energy: Physical = None,
    detection: Any = None,
    polarization: Any = None,
    earth_curvature: bool | None = None,
    divide_at: str | None = None,
) -> xr.Dataset:
    """Add to or override what the data say about the instrument, and bring them into our model.

    Each property is one value, a mapping by channel label, a list with a value for each channel
    or time, or a DataArray on the data's dimensions.

    Parameters
    ----------
    channels
        Data variables to stack into ``counts(channel, ...)``, labelled by their names. Several
        whose units are counts are stacked without asking. One in volts is an analog channel.
    wavelength
        Of the received light, such as ``"532 nm"``.
    emitted_wavelength
        Of the laser. It tells a Raman channel from an elastic one.
    latitude, longitude
        Of the station, in degrees north and east.
    station_altitude, zenith_angle
        These tie altitude to range. Data recorded along `range` or `height` get new altitudes;
        data given on altitudes keep them and get a new `range`.
    shots, duration
        Laser shots summed in a profile, and the time that took.
    pulse_energy
        Of one laser pulse, such as ``"150 mJ"``.
    detection
        ``"photon"``, which is assumed where nothing is said, or ``"analog"``.
    polarization
        A label, kept as it is.
    earth_curvature
        Let the ground fall away under a tilted beam. By default altitude is
        ``station_altitude + range * cos(zenith_angle)``, which at 70 km is 4 m too low for a
        beam 5 degrees off zenith and 125 m too low for one 30 degrees off.
    divide_at
        The mean solar time at which one run ends and the next begins: ``"noon"``, which is
        assumed, or for daytime data ``"midnight"``. Every step's "night" is then a calendar day.

    Examples
    --------
    >>> import xarray as xr
    >>> import xlidar
    >>> distance = xr.Variable("range", [1000.0, 2000.0], {"units": "m"})
    >>> counts = xr.DataArray([900, 200], {"range": distance}, name="counts")
    >>> data = counts.lidar.assign_instrument(station_altitude="375 m", zenith_angle=60)
    >>> data.altitude.values.round()
    array([ 875., 1375.])
    """
    given = {name: v for name, v in locals().items() if name in PROPERTIES and v is not None}
    dataset, registry = plain_dataset(data)
    moved = earth_curvature is not None or given.keys() & {"station_altitude", "zenith_angle"}
    if moved and any("density" in steps_of(dataset, str(name)) for name in dataset.data_vars):
        raise LidarError(
            "station_altitude and zenith_angle cannot change after density, which depends on "
            "them. Assign them to the counts."
        )
    dataset = with_time_axis(with_loaded_range(dataset) if moved else dataset)
    dataset = with_instrument(with_channels(dataset, channels), given)
    parameters: dict[str, Any] = {name: dataset.variables[name] for name in given}
    axis = vertical_axis(dataset)
    # Heights wait for a later call to bring the station's altitude.
    if axis is not None and (axis[1] == "altitude" or "station_altitude" in dataset.coords):
        dataset = with_known_variables(with_altitude_axis(dataset))
        if moved:
            dataset = with_geometry(dataset, earth_curvature=earth_curvature)
    if earth_curvature is not None:
        parameters["earth_curvature"] = earth_curvature
    if channels is not None:
        parameters["channels"] = dataset.variables["channel"]
    dataset = with_history(
        with_witnesses(dataset, "shots" in given), "assign_instrument", parameters
    )
    return dataset if registry is None else quantify(dataset, registry)
