"""The table of figures, and the choice among them. A new product adds a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import xarray as xr
from matplotlib.artist import Artist

from xlidar.engine.operation import standardize
from xlidar.model import arguments
from xlidar.model.arguments import bins_in, one_of, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.recognition import DENSITIES, input_name
from xlidar.model.types import Data, Window
from xlidar.plot import (
    aerosol,
    budget,
    clouds,
    comparisons,
    events,
    fits,
    optimal_temperature,
    quicklook,
    raman,
    rayleigh_fit,
    series,
    spectra,
    waterfall,
)
from xlidar.plot.canvas import Canvas
from xlidar.plot.fields import RATIO, SIGNED, Field
from xlidar.signal.strength import range_corrected


@dataclass(frozen=True)
class Kind:
    """A kind of figure."""

    #: Data that hold one of these can be drawn; `draw` is given the first that they hold.
    variables: tuple[str, ...]
    draw: Callable[..., list[Artist]]
    #: The arguments of `plot` that hold further data, and that `draw` takes.
    takes: tuple[str, ...] = ()


_AVERAGED = (
    *("air_temperature", *DENSITIES, "air_pressure", "potential_energy"),
    *("aerosol_backscatter", "aerosol_extinction", "aod", "difference", "ratio"),
)
_LOG, _WARM = Field(log=True), Field("inferno")
_SCREENED = ("relative_level", "relative_slope", "relative_background")


def _with_suffix(suffix: str, *others: str) -> tuple[str, ...]:
    return (*(f"{name}_{suffix}" for name in _AVERAGED), *others)


#: Unless one is named, the first kind that fits is drawn, so later steps of a chain come first.
KINDS = {
    "trend": Kind(_with_suffix("trend", "relative_trend"), fits.trend),
    "response": Kind(_with_suffix("response"), fits.responses),
    "tides": Kind(("tide_amplitude", "tide_phase"), fits.tides),
    "anomaly": Kind(_with_suffix("anomaly", "relative_anomaly"), SIGNED.draw),
    "relative_trend": Kind(("relative_trend",), SIGNED.draw),
    "relative_anomaly": Kind(("relative_anomaly",), SIGNED.draw),
    "gw_spectrum": Kind(tuple(spectra.SPECTRA), spectra.both, ("events",)),
    "vertical_spectrum": Kind(("mean_vertical_spectrum",), spectra.one, ("events",)),
    "frequency_spectrum": Kind(("mean_frequency_spectrum",), spectra.one, ("events",)),
    "gw_events": Kind(("vertical_wavelength",), events.draw),
    "gw_scales": Kind(("vertical_wavelength",), events.scales),
    "gw_histograms": Kind(
        ("wavelength_histogram", "period_histogram", "is_gravity_wave"), events.histograms
    ),
    "gw_energy": Kind(("potential_energy", "mean_potential_energy"), _LOG.draw),
    "perturbation": Kind(("perturbation",), SIGNED.draw),
    "waterfall": Kind(("perturbation",), waterfall.draw),
    "temperature": Kind(("air_temperature",), _WARM.draw, ("reference",)),
    "optimal_temperature": Kind(("measurement_response",), optimal_temperature.draw),
    "density": Kind(DENSITIES, _LOG.draw, ("reference",)),
    "pressure": Kind(("air_pressure",), _LOG.draw),
    "depolarization": Kind(
        aerosol.DEPOLARIZATION,
        functools.partial(aerosol.together, aerosol.DEPOLARIZATION),
        ("clouds",),
    ),
    "particle_depolarization": Kind(
        ("particle_depolarization",), functools.partial(aerosol.together, ()), ("clouds",)
    ),
    "raman_aerosol": Kind(
        ("backscatter_ratio",), functools.partial(aerosol.together, aerosol.RAMAN), ("clouds",)
    ),
    "backscatter_ratio": Kind(("backscatter_ratio",), Field().draw, ("clouds",)),
    "backscatter": Kind(("aerosol_backscatter",), Field().draw, ("clouds",)),
    "extinction": Kind(("aerosol_extinction",), aerosol.alone, ("clouds",)),
    "rayleigh_fit": Kind(("attenuated_backscatter_ratio",), rayleigh_fit.draw),
    "aod": Kind(("aod",), comparisons.aod, ("reference",)),
    "lidar_ratio": Kind(("aerosol_lidar_ratio", "effective_lidar_ratio"), aerosol.alone),
    "overlap": Kind(("overlap",), aerosol.overlap),
    "gain_ratio": Kind(("gain_ratio",), series.draw),
    "lidar_constant": Kind(("lidar_constant",), series.draw),
    "raman_scan": Kind(("best_smoothing",), raman.scan),
    "raman_sensitivity": Kind(("share_within",), raman.sensitivity),
    "raman_stability": Kind(("a_change",), raman.stability),
    "raman_calibration": Kind(("a", "b"), raman.calibration, ("signal", "sonde")),
    "comparison": Kind(("reference",), comparisons.compared),
    "difference": Kind(("difference",), SIGNED.draw),
    "ratio": Kind(("ratio",), RATIO.draw),
    "budget": Kind(("air_temperature_budget", "air_density_budget", "aod_budget"), budget.draw),
    "dead_time": Kind(("dead_time",), series.draw),
    "cloud_mask": Kind(("cloud",), clouds.draw),
    "snr": Kind(("snr",), _LOG.draw),
    "range_corrected_signal": Kind(("range_corrected_signal",), _LOG.draw, ("clouds",)),
    "counts": Kind(("counts",), _LOG.draw),
    "quicklook": Kind(("range_corrected_signal", "counts"), quicklook.draw, ("clouds",)),
    "screening": Kind(_SCREENED, functools.partial(series.draw, beside=_SCREENED)),
    "true_temperature": Kind(("true_temperature",), _WARM.draw),
    "true_density": Kind(("true_density",), _LOG.draw),
    "true_aerosol": Kind(
        ("true_aerosol_backscatter", "true_aerosol_extinction", "true_aod"), Field().draw
    ),
}


def draw(
    data: Data, kind: str | None, altitude: Window | None, canvas: Canvas, further: dict[str, Any]
) -> list[Artist]:
    """The work of `plot`. `further` holds its arguments that are data too."""
    dataset = standardize(data)
    chosen = _fitting(dataset) if kind is None else one_of(kind, KINDS, "kind")
    held = [name for name in KINDS[chosen].variables if name in dataset.data_vars]
    # What has no profile, or is the truth of a simulation, cannot be mistaken for the counts.
    if held and (held[0].startswith("true_") or "altitude" not in dataset[held[0]].dims):
        name = held[0]
    else:
        name = input_name(dataset, f"A plot of kind {chosen!r}", *KINDS[chosen].variables)
    further = {key: value for key, value in further.items() if value is not None}
    for key in further:
        if key not in KINDS[chosen].takes:
            takers = " or ".join(repr(k) for k, other in KINDS.items() if key in other.takes)
            raise LidarError(f"{key}= is for kind {takers}, not {chosen!r}. Leave it out.")
    if (chosen, name) == ("quicklook", "counts"):  # while the background's altitudes are there
        dataset, name = range_corrected(dataset), "range_corrected_signal"
    if altitude is not None:
        if "altitude" not in dataset[name].dims:
            raise LidarError(f"{name!r} does not vary with altitude. Leave altitude= out.")
        window = window_in_si(altitude, arguments.ALTITUDE, "altitude")
        dataset = dataset.isel(altitude=bins_in(window, altitudes(dataset), "altitude", least=2))
    return KINDS[chosen].draw(dataset, name, canvas, **further)


def _fitting(data: xr.Dataset) -> str:
    for name, kind in KINDS.items():
        if any(variable in data.data_vars for variable in kind.variables):
            return name
    raise LidarError(
        f"There is no figure for {', '.join(map(repr, data.data_vars)) or 'empty data'}. Give "
        "the whole product, or draw one variable with xarray's own data['name'].plot()."
    )
