"""An elastic lidar under aerosol, from the independent forward model's air."""

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from tests import forward

CONSTANT, ENERGY, SHOTS = 4e17, 0.15, 5000
AIR = forward.truth(np.arange(0, 60e3, 50), forward.smooth_temperature)
MOLECULAR_RATIO = {355: 8.506, 532: 8.497}
_HEIGHT = np.arange(0, 150e3, 2.5)
_NUMBER = forward.fine_density(forward.smooth_temperature) / forward.MOLECULE
_OZONE_BELOW_20_KM = [102, 68, 58, 57, 65, 113, 202, 235, 295, 404]


def haze(aod, scale_height=1.5e3):
    return lambda height: aod / scale_height * np.exp(-height / scale_height)


def layer(aod, middle, width):
    return lambda h: aod / (width * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((h - middle) / width) ** 2)


def slab(aod, base, depth, edge=10.0):
    """An even layer, whose edges take about four times `edge` to rise."""
    return lambda h: aod / depth * (expit((h - base) / edge) - expit((h - base - depth) / edge))


def counts(
    *layers,
    step=15.0,
    zenith=0,
    wavelength=532,
    constant=CONSTANT,
    overlap=None,
    sky=20,
    top=130e3,
    station=forward.STATION,
):
    """Mean counts. Each layer is its extinction by height, and its lidar ratio."""
    cosine = np.cos(np.radians(zenith))
    ozone = np.interp(
        _HEIGHT + station,
        np.arange(0, 61e3, 2e3),
        _OZONE_BELOW_20_KM + forward.OZONE_PROFILE,
        right=0,
    )
    air = forward.RAYLEIGH[wavelength] * np.interp(_HEIGHT + station, forward.FINE, _NUMBER)
    extinction = air + forward.OZONE[wavelength] * ozone * 1e16 + sum(f(_HEIGHT) for f, _ in layers)
    backscatter = air / MOLECULAR_RATIO[wavelength] + sum(f(_HEIGHT) / ratio for f, ratio in layers)
    echo = backscatter * np.exp(-2 * cumulative_trapezoid(extinction, _HEIGHT, initial=0) / cosine)
    r = (np.arange(int(top / step)) + 0.5) * step
    signal = constant * step / 15 * ENERGY * SHOTS * np.interp(r * cosine, _HEIGHT, echo) / r**2
    signal = signal * (1 if overlap is None else overlap(r))
    return (
        xr.DataArray(signal + sky, {"range": r, "time": forward.START}, "range")
        .lidar.assign_instrument(
            wavelength=f"{wavelength} nm",
            station_altitude=station,
            zenith_angle=zenith,
            shots=SHOTS,
            pulse_energy=ENERGY,
        )
        .counts
    )


def rising(r):
    """An overlap that is complete from 400 m."""
    return np.sin(np.pi / 2 * np.minimum(r / 400, 1)) ** 2
