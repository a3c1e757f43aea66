"""Power spectra of wave perturbations, in vertical wavenumber and in frequency."""

import functools
import itertools

import numpy as np
import xarray as xr

from xlidar.model import arguments as kinds
from xlidar.model.arguments import bins_in, in_si, window_in_si
from xlidar.model.axes import altitudes, even_bin_height
from xlidar.model.blocks import Output, map_nights
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.nights import Nights, in_nights
from xlidar.model.noise import pack
from xlidar.model.operation import operation, product
from xlidar.model.types import Array, Physical, Window
from xlidar.waves import fourier
from xlidar.waves.perturbation import perturbation

_USUAL_ALTITUDES = (30e3, 60e3)
_LEAST_BINS = 8

_OUTPUTS = {
    "vertical_spectrum": Output(("time", "wavenumber")),
    "mean_vertical_spectrum": Output(("night", "wavenumber")),
    "mean_vertical_spectrum_uncertainty": Output(("night", "wavenumber")),
    "vertical_noise_floor": Output(("night", "wavenumber")),
    "frequency_spectrum": Output(("night", "altitude", "frequency")),
    "mean_frequency_spectrum": Output(("night", "frequency")),
    "mean_frequency_spectrum_uncertainty": Output(("night", "frequency")),
    "frequency_noise_floor": Output(("night", "frequency")),
    "dominant_wavelength": Output(("night",)),
    "dominant_wavelength_uncertainty": Output(("night",)),
    "dominant_period": Output(("night",)),
    "dominant_period_uncertainty": Output(("night",)),
    "quality_flag": Output(("night",), FLAG_DTYPE),
}


@operation
def gw_spectrum(
    data: xr.Dataset,
    altitude: Window | None = None,
    *,
    background: str = "nightly_mean",
    min_profiles: int = 4,
    min_coverage: Physical = 0.5,
) -> xr.Dataset:
    """The vertical wavenumber and frequency spectra of each night (Gong et al. 2023).

    The spectra are one-sided densities of the relative perturbation, per cycle per metre and per
    cycle per second, and integrate to its variance.

    Parameters
    ----------
    altitude
        The altitudes to analyse: by default 30 to 60 km, or all if the data lie elsewhere.
    background
        As in `perturbation`, which is run first if it has not been.
    min_profiles
        An altitude with fewer profiles has no frequency spectrum.
    min_coverage
        Nor has one that is present in a smaller share of the night's profiles; and a profile
        needs this share of the bins of the night's fullest one.

    Returns
    -------
    xarray.Dataset
        `vertical_spectrum` for each profile and `frequency_spectrum` for each night and
        altitude; for each night their means, the photon-noise floors of those, and the
        `dominant_wavelength` and `dominant_period` at which they rise highest above the floors.
        The uncertainty of the last two is the width of the peak.
    """
    if "perturbation" not in data.data_vars:
        data = perturbation(data, background)
    data, nights = in_nights(data, "gw_spectrum")
    data = data.isel(altitude=_bins(altitude, altitudes(data)))
    z = altitudes(data)
    step = even_bin_height(z, "gw_spectrum")
    settings = fourier.Settings(
        bin_height=step,
        wavenumber=np.fft.rfftfreq(fourier.OVERSAMPLING * z.size, step),
        frequency=_frequencies(data.variables["time"].values, nights),
        min_profiles=round(in_si(min_profiles, kinds.NUMBER, "min_profiles")),
        min_coverage=in_si(min_coverage, kinds.FRACTION, "min_coverage"),
    )
    grids = {"wavenumber": settings.wavenumber, "frequency": settings.frequency}
    fields = map_nights(
        functools.partial(fourier.spectra, settings),
        nights,
        {"perturbation": pack(data, "perturbation"), "time": data.variables["time"]},
        _OUTPUTS,
        {name: grid.size for name, grid in grids.items()},
    )
    parameters = {
        "altitude": (float(z[0]), float(z[-1])),
        "min_profiles": settings.min_profiles,
        "min_coverage": settings.min_coverage,
    }
    coords = {"night": nights.dates, **grids}
    return product(data, None, "gw_spectrum", fields, coords=coords, parameters=parameters)


def _bins(window: Window | None, z: Array) -> slice:
    if window is not None:
        limits = window_in_si(window, kinds.ALTITUDE, "altitude")
    elif ((z >= _USUAL_ALTITUDES[0]) & (z <= _USUAL_ALTITUDES[1])).sum() >= _LEAST_BINS:
        limits = _USUAL_ALTITUDES
    else:
        limits = (z[0], z[-1])
    return bins_in(limits, z, "altitude", least=_LEAST_BINS)


def _frequencies(time: Array, nights: Nights) -> Array:
    """The common grid, up to the Nyquist frequency of the most finely sampled night."""
    seconds = (time - time[0]) / np.timedelta64(1, "s")
    steps = [fourier.sampling_step(seconds[a:b]) for a, b in itertools.pairwise(nights.edges)]
    finest = np.fmin.reduce([*steps, 6 * 3600])
    return (
        np.arange(int(0.5 / finest / fourier.FREQUENCY_STEP * (1 + 1e-9)) + 1)
        * fourier.FREQUENCY_STEP
    )
