"""Power spectra of wave perturbations, in vertical wavenumber and in frequency."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlidar.engine.blocks import map_nights
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, one_of, whole_number
from xlidar.model.axes import altitudes, even_bin_height
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.nights import Nights
from xlidar.model.packed import Output
from xlidar.model.types import Array, Physical, Window
from xlidar.uncertainty.noise import pack
from xlidar.uncertainty.windows import Windows, windows_of
from xlidar.waves.gw_spectrum import fourier
from xlidar.waves.gw_spectrum.wavelets import Denoising
from xlidar.waves.origin import Origin
from xlidar.waves.perturbation import Region, in_region
from xlidar.waves.sampling import Sampling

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
    "coverage": Output(("night",)),
    "quality_flag": Output(("night",), FLAG_DTYPE),
}

#: In seconds. It gives 86,400 frequencies, at each altitude of each night.
_FINEST_STEP = 1.0


@operation
def gw_spectrum(
    data: xr.Dataset,
    /,
    altitude: Window | None = None,
    *,
    background: str | None = None,
    denoise: bool | str | None = True,
    wavelet: str = "db4",
    levels: int = 5,
    keep: int = 3,
    min_profiles: int = 4,
    min_coverage: Physical = 0.5,
    **background_options: Any,
) -> xr.Dataset:
    """The vertical wavenumber and frequency spectra of each night (Gong et al. 2023).

    The spectra are one-sided densities of the relative perturbation, per cycle per metre and per
    cycle per second, and without `denoise` they integrate to its variance.

    Parameters
    ----------
    altitude
        The altitudes to analyse: by default 30 to 60 km, or all if the data lie elsewhere.
    background, **background_options
        For `perturbation`, which is run first if it has not been; by default the nightly mean.
    denoise
        Rebuild the series along each axis from their strongest wavelet components first. True
        keeps those in which the night has most above its noise, by a stationary transform.
        ``"gong"`` keeps the largest of each series, by a decimated one. False leaves it out.
    wavelet, levels, keep
        The PyWavelets name, the levels of detail, and how many components are kept of those and
        the approximation.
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
        The uncertainty of the last two is the width of the peak. `coverage` is the share of
        the altitudes that have a frequency spectrum.

    References
    ----------
    - Gong et al. (2023), Acta Optica Sinica 43, doi:10.3788/AOS230524.

    Examples
    --------
    >>> import xlidar
    >>> wave = xlidar.simulate.Wave(0.02, "6 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(interval="30 min", bin_width="500 m", waves=wave)
    >>> spectra = raw.lidar.temperature().lidar.gw_spectrum()
    >>> print(f"{spectra.dominant_wavelength.item() / 1e3:.0f} km")
    6 km
    >>> print(f"{spectra.dominant_period.item() / 3600:.0f} h")
    4 h
    """
    region = Region.of(altitude, data)
    data, nights = in_region(data, "gw_spectrum", region, background, background_options)
    z = altitudes(data)
    step = even_bin_height(z, "gw_spectrum")
    settings = fourier.Settings(
        altitude=z,
        asked=region.asked,
        wavenumber=np.fft.rfftfreq(fourier.OVERSAMPLING * z.size, step),
        frequency=_frequencies(data.variables["time"].values, nights),
        denoising=_denoising(denoise, wavelet, levels, keep),
        min_profiles=whole_number(min_profiles, "min_profiles"),
        min_coverage=in_si(min_coverage, kinds.FRACTION, "min_coverage"),
        origin=Origin.of(data),
    )
    grids = {"wavenumber": settings.wavenumber, "frequency": settings.frequency}
    fields = map_nights(
        functools.partial(fourier.spectra, settings),
        nights,
        {"perturbation": pack(data, "perturbation"), "windows": windows_of(data)},
        _OUTPUTS,
        {name: grid.size for name, grid in grids.items()},
        together=True,
    )
    parameters = {
        "altitude": (float(z[0]), float(z[-1])),
        "denoise": denoise,
        **({"wavelet": wavelet, "levels": levels, "keep": keep} if denoise else {}),
        "min_profiles": settings.min_profiles,
        "min_coverage": settings.min_coverage,
    }
    coords = {"night": nights.dates, **grids}
    return product(data, None, "gw_spectrum", fields, coords=coords, parameters=parameters)


def _denoising(
    denoise: bool | str | None, wavelet: str, levels: int, keep: int
) -> Denoising | None:
    if not denoise:
        return None
    import pywt

    if isinstance(denoise, str):
        one_of(denoise, ["gong"], "denoise")
    if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
        raise LidarError(f"wavelet={wavelet!r} is no orthogonal wavelet. Try 'db4' or 'sym8'.")
    depth = whole_number(levels, "levels", most=7)
    return Denoising(wavelet, depth, whole_number(keep, "keep"), denoise == "gong")


def _frequencies(time: Array, nights: Nights) -> Array:
    """The common grid, up to the Nyquist frequency of the most finely sampled night."""
    steps = Sampling.of_nights(Windows(time[:, None]).seconds_in(nights.edges), nights.edges).step
    finest = np.fmin.reduce(steps, axis=None, initial=6 * 3600)
    if finest < _FINEST_STEP:
        raise LidarError(
            f"The data have profiles {finest:g} s apart in time, and the limit for a spectrum is "
            f"{_FINEST_STEP:g} s. Check the times, or sum with .lidar.integrate(time='1 min')."
        )
    return (
        np.arange(int(0.5 / finest / fourier.FREQUENCY_STEP * (1 + 1e-9)) + 1)
        * fourier.FREQUENCY_STEP
    )
