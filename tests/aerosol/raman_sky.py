"""An elastic and a nitrogen channel under aerosol, with no code of the package."""

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from tests import forward
from tests.aerosol.sky import MOLECULAR_RATIO

#: The nitrogen lines, and Bucholtz's cross-sections, in m2, by his power law from 355 and 532 nm.
LINES = {355: 386.7, 532: 607.4}
_EXPONENT = {355: 4.22, 532: 4.07}
_HEIGHT = np.arange(0, 60e3, 2.5)
_NUMBER = np.interp(
    _HEIGHT + forward.STATION,
    forward.FINE,
    forward.fine_density(forward.smooth_temperature) / forward.MOLECULE,
)
SHOTS = 10**10


def counts(*layers, wavelength=355, step=15.0, zenith=0, level=1e7, sky=0.0, overlap=None):
    """Mean counts to 45 km; `level` of them in a nitrogen bin at 1 km, were nothing in the way.

    Each layer is its extinction by height, its lidar ratio and its Angstrom exponent.
    """
    cosine, ratio = np.cos(np.radians(zenith)), wavelength / LINES[wavelength]
    air = forward.RAYLEIGH[wavelength] * _NUMBER
    up = air + sum(f(_HEIGHT) for f, _, _ in layers)
    down = air * ratio ** _EXPONENT[wavelength] + sum(f(_HEIGHT) * ratio**k for f, _, k in layers)
    up, down = (cumulative_trapezoid(e, _HEIGHT, initial=0) / cosine for e in (up, down))
    total = 1 + sum(f(_HEIGHT) / s for f, s, _ in layers) / (air / MOLECULAR_RATIO[wavelength])
    echoes = np.array([20 * total * np.exp(-2 * up), np.exp(-up - down)]) * _NUMBER / _NUMBER[0]
    r = (np.arange(int(45e3 / step)) + 0.5) * step
    signal = level * np.array([np.interp(r * cosine, _HEIGHT, e) for e in echoes]) * (1e3 / r) ** 2
    signal = signal * (1 if overlap is None else overlap(r)) + sky
    lines = ("channel", [wavelength, LINES[wavelength]], {"units": "nm"})
    coords = {"channel": ["e", "n"], "range": r, "time": forward.START, "wavelength": lines}
    return (
        xr.DataArray(signal, coords, ("channel", "range"))
        .lidar.assign_instrument(station_altitude=forward.STATION, zenith_angle=zenith, shots=SHOTS)
        .counts
    )
