"""A forward model that shares no code with the package, as truth for the retrievals."""

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

LATITUDE, LONGITUDE, STATION = 20.0, 110.0, 800.0
START = np.datetime64("2011-07-03T13:00", "ns")
GAS_CONSTANT = 287.058
MOLECULE = 4.80965e-26

# Bucholtz 1995, and Bogumil 2003 at 223 K, in m2.
RAYLEIGH = {355: 2.754e-30, 532: 5.162e-31, 589: 3.410e-31}
OZONE = {355: 5.7e-27, 532: 2.812e-25, 589: 4.471e-25}
# The 1976 mid-latitude ozone from 20 to 60 km in steps of 2 km, in 1e16 m-3.
OZONE_PROFILE = [477, 486, 454, 403, 324, 252, 203, 158, 122, 87.3, 60.7, 39.8, 27.4, 16.9, 10.3]
OZONE_PROFILE += [6.64, 3.84, 2.55, 1.61, 1.12, 0.733]

FINE = np.arange(0.0, 210e3, 10.0)
_NODES = {0: 298, 10: 232, 17: 198, 25: 221, 35: 241, 48: 268, 60: 243, 72: 208, 86: 188}
_NODES |= {98: 180, 110: 245, 120: 370, 150: 640, 210: 860}


def smooth_temperature(z):
    return CubicSpline(np.array(list(_NODES)) * 1e3, list(_NODES.values()))(z)


def wavy_temperature(z):
    return smooth_temperature(z) + 3 * np.sin(2 * np.pi * z / 9e3)


def gravity(z, latitude=LATITUDE):
    """The 1980 international formula, falling off from an effective radius."""
    phi = np.radians(latitude)
    surface = 9.780327 * (1 + 0.0053024 * np.sin(phi) ** 2 - 5.8e-6 * np.sin(2 * phi) ** 2)
    radius = 2 * surface / (3.085462e-6 + 2.27e-9 * np.cos(2 * phi))
    return surface * (radius / (radius + z)) ** 2


def fine_density(temperature):
    fall = cumulative_simpson(gravity(FINE) / (GAS_CONSTANT * temperature(FINE)), x=FINE, initial=0)
    return 101325 * np.exp(-fall) / (GAS_CONSTANT * temperature(FINE))


def truth(z, temperature=wavy_temperature):
    z = np.asarray(z)
    density = np.exp(np.interp(z, FINE, np.log(fine_density(temperature))))
    return xr.Dataset(
        {
            "air_temperature": ("altitude", temperature(z), {"units": "K"}),
            "air_density": ("altitude", density, {"units": "kg m-3"}),
        },
        {"altitude": ("altitude", z, {"units": "m"})},
    )


def expected_counts(
    *,
    wavelength=532,
    step=300.0,
    zenith=0.0,
    top=160e3,
    level=1e5,
    background=20.0,
    temperature=wavy_temperature,
    ozone=True,
):
    """Mean counts of one profile, summed over each bin; `level` of them at 40 km."""
    cosine = np.cos(np.radians(zenith))
    number = fine_density(temperature) / MOLECULE
    extinction = RAYLEIGH[wavelength] * number
    if ozone:
        profile = np.interp(FINE, np.arange(20e3, 61e3, 2e3), OZONE_PROFILE, right=0) * 1e16
        extinction = extinction + OZONE[wavelength] * profile
    depth = cumulative_simpson(extinction, x=FINE, initial=0) / cosine
    echo = number * np.exp(-2 * depth) / np.maximum((FINE - STATION) / cosine, 1e3) ** 2
    distance = (np.arange(int((top - STATION) / cosine / step)) + 0.5) * step
    inside = (np.arange(10) - 4.5) / 10 * step
    z = STATION + distance * cosine
    signal = np.exp(np.interp(z[:, None] + inside * cosine, FINE, np.log(echo))).mean(axis=1)
    signal *= level / np.interp(40e3, FINE, echo)
    return xr.DataArray(
        np.where(z > 15e3, signal, 0) + background,
        dims="altitude",
        name="counts",
        coords={
            "altitude": ("altitude", z, {"units": "m"}),
            "time": START,
            "wavelength": ((), wavelength, {"units": "nm"}),
            "latitude": LATITUDE,
            "longitude": LONGITUDE,
            "station_altitude": STATION,
            "zenith_angle": zenith,
            "shots": 5000,
        },
    )


def drawn(mean, profiles, seed=0, minutes=3):
    """Poisson draws of a mean profile, one after the other in time."""
    time = START + np.arange(profiles) * np.timedelta64(minutes, "m")
    many = mean.drop_vars("time").expand_dims(time=time)
    return many.copy(data=np.random.default_rng(seed).poisson(many.values))


def between(data, low, high):
    """The part of the data between two altitudes in km."""
    return data.sel(altitude=slice(low * 1e3, high * 1e3))


def with_dead_time(mean, dead_time, model="nonparalyzable"):
    """What a counter records of these mean counts."""
    seconds = mean.shots.item() * 2 * float(np.diff(mean.altitude)[0]) / 299_792_458
    load = mean.values / seconds * dead_time
    return mean.copy(
        data=mean.values * (np.exp(-load) if model == "paralyzable" else 1 / (1 + load))
    )


def as_channels(**profiles):
    return xr.concat(
        list(profiles.values()), "channel", coords="different", compat="equals"
    ).assign_coords(channel=list(profiles))
