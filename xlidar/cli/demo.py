"""``xlidar demo``: the results of the five papers on simulated counts, whose truth is known."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click
import xarray as xr

from xlidar import simulate
from xlidar.atmosphere.model import atmosphere
from xlidar.model.errors import LidarError
from xlidar.model.types import D

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRODUCT, _PICTURE = Path("xlidar-demo.nc"), Path("xlidar-demo.png")
_TRUE = {"label": "true", "color": "black", "lw": 0.8}
_DEAD_TIME = "4 ns"


@click.command()
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Seed of the photon noise.")
def demo(seed: int) -> None:
    """Show five papers' results on simulated data.

    Writes xlidar-demo.nc and xlidar-demo.png in the current folder, replacing earlier ones.
    """
    # Not through pyplot, which would look for a display.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 12), layout="constrained")
    figure.suptitle("xlidar demo: retrieved from simulated counts")
    axes = list(figure.subplots(3, 3).flat)
    click.echo("Simulated counts of each paper's lidar.\n")
    click.echo(f"{'':44}{'retrieved':>19}{'true (simulated)':>19}")
    _chen(seed, *axes[:2])
    _deng(seed, *axes[2:4])
    product = _gong(seed, *axes[4:7])
    _liu(seed, axes[7])
    _hu(seed, axes[8])
    click.echo(
        "\n+/- is the standard uncertainty; for the wave, the width of the spectral peak.\n"
        "The air is simulated from the model that the retrievals take as reference, which\n"
        "flatters them."
    )

    product.lidar.save(_PRODUCT)
    try:
        figure.savefig(_PICTURE, dpi=90)
    except OSError as error:
        raise LidarError(
            f"Cannot write {_PICTURE}: {error.strerror}. Run the demo in another folder."
        ) from error
    click.echo(f"Wrote {_PRODUCT}, with the temperatures of Gong's night, and {_PICTURE}.")


def _chen(seed: int, profile: Axes, year: Axes) -> None:
    click.echo("Chen et al. (2015): density, and its monthly climatology from 36 nights")
    dates = [f"1997-{month:02}-{day:02}" for month in range(1, 13) for day in (5, 15, 25)]
    raw = simulate.rayleigh(
        "chen2015", nights=dates, night_length="1 h", dead_time=_DEAD_TIME, seed=seed, lazy=False
    )
    density = _corrected(raw).lidar.integrate("night", altitude="900 m").lidar.density(top="65 km")
    true = _truth(raw.true_density, density)
    for km in (30, 50):
        _level("Density at {} (g/m3)", density.isel(time=0), "air_density", true[0], km, 1e-3)
    _profiles(profile, "Chen: density of one night", density.isel(time=0), "air_density", true[0])

    monthly, true = density.lidar.climatology("month"), true.groupby("time.month").mean()
    for month, name in ((1, "January"), (7, "July")):
        one, expected = monthly.sel(month=month), true.sel(month=month)
        _level(f"{name} mean at {{}} (g/m3)", one, "air_density", expected, 50, 1e-3)
    level, expected = (one.sel(altitude=50e3, method="nearest") for one in (monthly, true))
    values, errors = 1e3 * level.air_density, 1e3 * level.air_density_uncertainty
    year.errorbar(level.month, values, errors, fmt="o", label="retrieved")
    year.plot(expected.month, 1e3 * expected, **_TRUE)  # type: ignore[arg-type]
    year.set(title="Chen: monthly means at 50 km", xlabel="Month", ylabel="Air density (g m⁻³)")
    year.legend()


def _deng(seed: int, ratios: Axes, profile: Axes) -> None:
    click.echo("Deng et al. (2017): density against the 1976 standard, and temperature")
    raw = simulate.rayleigh("deng2017", dead_time=_DEAD_TIME, seed=seed)
    counts = _corrected(raw).lidar.integrate("night", altitude="600 m").isel(time=0)
    density = counts.lidar.density(ref_altitude="37 km")
    temperature = density.lidar.temperature()
    true = _truth(raw[["true_density", "true_temperature"]].mean("time"), density)
    standard = atmosphere("ussa76", density.altitude).air_density.reset_coords(drop=True)
    ratio = (density[["air_density", "air_density_uncertainty"]] / standard).sel(
        altitude=slice(25e3, 45e3)
    )
    true_ratio = (true.true_density / standard).sel(altitude=ratio.altitude)
    _level("Density ratio at {}", ratio, "air_density", true_ratio, 30)
    for km in (30, 35):
        _level("Temperature at {} (K)", temperature, "air_temperature", true.true_temperature, km)

    height, values, error = ratio.altitude / 1e3, ratio.air_density, ratio.air_density_uncertainty
    ratios.fill_betweenx(height, values - error, values + error, alpha=0.25, lw=0)
    ratios.plot(values, height, label="retrieved")
    ratios.plot(true_ratio, height, **_TRUE)  # type: ignore[arg-type]
    ratios.set(title="Deng: density ratio", xlabel="Ratio to USSA 1976", ylabel="Altitude (km)")
    ratios.legend()
    _profiles(profile, "Deng: temperature", temperature, "air_temperature", true.true_temperature)


def _gong(seed: int, profile: Axes, section: Axes, spectra: Axes) -> xr.Dataset:
    click.echo("Gong et al. (2023): temperature in 15 min x 300 m, and a gravity wave")
    wave = simulate.Wave("1.5 %", "7.8 km", "4 h")
    raw = simulate.rayleigh("gong2023", waves=[wave], dead_time=_DEAD_TIME, seed=seed)
    counts = _corrected(raw).lidar.integrate(time="15 min", altitude="300 m")
    temperature = counts.lidar.temperature()
    truth = _truth(raw[["true_temperature", "true_density"]], temperature)
    middle = {"time": temperature.sizes["time"] // 2}
    one, true = temperature.isel(middle), truth.true_temperature.isel(middle)
    for km in (30, 40, 50):
        _level("Temperature at {} (K)", one, "air_temperature", true, km)
    spectrum = temperature.lidar.gw_spectrum()
    peaks = spectrum.isel(night=0)
    _row("Vertical wavelength (km)", peaks, "dominant_wavelength", wave.vertical_wavelength, 1e3)
    _row("Period (h)", peaks, "dominant_period", wave.period, 3600)

    _profiles(profile, "Gong: temperature in 15 min", one, "air_temperature", true)
    waves = temperature.lidar.perturbation(altitude=("30 km", "60 km"))
    waves.lidar.plot(ax=section, title="Gong: temperature perturbation")
    spectrum.lidar.plot(ax=spectra, title="Gong: spectrum of a 7.8 km wave")
    title = "Temperature retrieved from simulated Rayleigh lidar counts"
    return temperature.assign(truth.data_vars).assign_attrs(title=title)


def _liu(seed: int, profile: Axes) -> None:
    click.echo("Liu et al. (2016): rotational Raman temperature, calibrated a week before")
    before, raw = (
        simulate.raman(
            "liu2016",
            start=start,
            night_length="20 min",
            dead_time=_DEAD_TIME,
            seed=2 * seed + night,
        )
        for night, start in enumerate(("2014-11-02T15:00", "2014-11-09T15:00"))
    )
    earlier, signal = (
        _corrected(one).lidar.integrate("night", altitude="30 m").lidar.smooth("600 m")
        for one in (before, raw)
    )
    sonde = before.true_temperature.isel(time=3)
    calibration = earlier.lidar.raman_calibration(sonde, low="low", high="high")
    temperature = signal.lidar.raman_temperature(calibration).isel(time=0)
    temperature = temperature.sel(altitude=slice(1.5e3, 10e3))  # above the overlap
    true = _truth(raw.true_temperature.mean("time"), temperature)
    for km in (2, 5):
        _level("Temperature at {} (K)", temperature, "air_temperature", true, km)
    _profiles(profile, "Liu: Raman temperature", temperature, "air_temperature", true)


def _hu(seed: int, ax: Axes) -> None:
    click.echo("Hu et al. (2006): lidar constant from one night, optical depth on five more")
    depths = (0.1, 0.15, 0.3, 0.45, 0.6, 0.8)
    raw = simulate.elastic(
        "hu2006_l625",
        nights=len(depths),
        layers=lambda night, _: [simulate.Layer(depths[night], "50 sr")],
        seed=seed,
        lazy=False,
    )
    constant = raw.counts.isel(time=0).lidar.lidar_constant(depths[0])
    _row("Lidar constant (1e15)", constant, "lidar_constant", float(raw.true_lidar_constant), 1e15)
    later = raw.isel(time=slice(1, None))
    depth = later.counts.lidar.aod(constant)
    for night, sky in ((0, "clear"), (-1, "hazy")):
        true = float(later.true_aod[night])
        _row(f"Optical depth, {sky} night", depth.isel(time=night), "aod", true)
    ax.errorbar(later.true_aod, depth.aod, depth.aod_uncertainty, fmt="o", label="retrieved")
    ax.plot(later.true_aod, later.true_aod, **_TRUE)  # type: ignore[arg-type]
    ax.set(title="Hu: aerosol optical depth", xlabel="True", ylabel="Retrieved")
    ax.legend()


def _corrected(raw: xr.Dataset) -> xr.Dataset:
    """The simulated counts, corrected for their counter's dead time."""
    return raw.counts.lidar.correct_dead_time(_DEAD_TIME)


def _truth(true: D, like: xr.Dataset) -> D:
    """The simulator's values at a product's times and altitudes."""
    grid = {dim: like[dim].values for dim in ("time", "altitude") if dim in true.dims}
    return true.reset_coords(drop=True).interp(grid)


def _level(
    label: str, product: xr.Dataset, name: str, true: xr.DataArray, km: float, unit: float = 1
) -> None:
    point = product.sel(altitude=km * 1e3, method="nearest")
    place = f"{float(point.altitude) / 1e3:.1f} km"
    _row(label.format(place), point, name, float(true.sel(altitude=point.altitude)), unit)


def _row(label: str, point: xr.Dataset, name: str, true: float, unit: float = 1) -> None:
    value, uncertainty = (point[key].item() / unit for key in (name, f"{name}_uncertainty"))
    digits = 3 if uncertainty < 0.1 else 2
    click.echo(
        f"  {label:41}{value:10.{digits}f} +/-{uncertainty:6.{digits}f}{true / unit:19.{digits}f}"
    )


def _profiles(ax: Axes, title: str, product: xr.Dataset, name: str, true: xr.DataArray) -> None:
    product.lidar.plot(ax=ax, label="retrieved", title=title)
    true.where(product[name].notnull()).rename(name).lidar.plot(ax=ax, title=title, **_TRUE)
