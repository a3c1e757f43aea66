"""``xlidar demo``: the whole chain on a simulated night, whose truth is known."""

from pathlib import Path

import click
import xarray as xr

from xlidar import simulate
from xlidar.model.errors import LidarError

_PRODUCT, _PICTURE = Path("xlidar-demo.nc"), Path("xlidar-demo.png")
_LEVELS_KM = (30, 40, 50)


@click.command()
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Seed of the photon noise.")
def demo(seed: int) -> None:
    """Retrieve a known wave from a simulated night.

    Writes xlidar-demo.nc and xlidar-demo.png in the current folder, replacing earlier ones.
    """
    wave = simulate.Wave("1.5 %", "7.8 km", "4 h")
    night = simulate.rayleigh("gong2023", waves=[wave], seed=seed)
    density = night.counts.lidar.integrate(time="15 min", altitude="300 m").lidar.density()
    temperature = density.lidar.temperature()
    spectrum = temperature.lidar.gw_spectrum()
    truth = night[["true_temperature", "true_density"]].reset_coords(drop=True)
    truth = truth.interp(time=temperature.time.values, altitude=temperature.altitude.values)
    middle = temperature.sizes["time"] // 2

    click.echo("A simulated night of Rayleigh lidar counts, in sums of 15 min x 300 m.\n")
    click.echo(f"{'':34}{'retrieved':>19}{'true (simulated)':>19}")
    peaks = spectrum.isel(night=0)
    _row("Vertical wavelength (km)", peaks, "dominant_wavelength", wave.vertical_wavelength, 1e3)
    _row("Period (h)", peaks, "dominant_period", wave.period, 3600)
    for label, product, name, true, unit in (
        ("Temperature at {:.1f} km (K)", temperature, "air_temperature", "true_temperature", 1),
        ("Density at {:.1f} km (g/m3)", density, "air_density", "true_density", 1e-3),
    ):
        for km in _LEVELS_KM:
            point = product.isel(time=middle).sel(altitude=km * 1e3, method="nearest")
            expected = truth[true].isel(time=middle).sel(altitude=point.altitude)
            _row(label.format(float(point.altitude) / 1e3), point, name, float(expected), unit)
    click.echo(
        "\nTemperature and density are those of the night's middle profile, with their standard\n"
        "uncertainty. For the wave, +/- is the width of the spectral peak."
    )

    title = "Temperature retrieved from simulated Rayleigh lidar counts"
    temperature.assign(truth.data_vars).assign_attrs(title=title).lidar.save(_PRODUCT)
    _draw(temperature, truth.true_temperature, spectrum, middle)
    click.echo(f"Wrote {_PRODUCT} and {_PICTURE}.")


def _row(label: str, point: xr.Dataset, name: str, true: float, unit: float) -> None:
    value, uncertainty = (float(point[key]) / unit for key in (name, f"{name}_uncertainty"))
    click.echo(f"{label:34}{value:10.2f} +/-{uncertainty:5.2f}{true / unit:19.2f}")


def _draw(temperature: xr.Dataset, truth: xr.DataArray, spectrum: xr.Dataset, middle: int) -> None:
    # Not through pyplot, which would look for a display.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("xlidar demo: a simulated night")
    (profile, section), spectra = figure.subplots(2, 2)
    retrieved = temperature.isel(time=middle)
    true = truth.isel(time=middle).where(retrieved.air_temperature.notnull())
    retrieved.lidar.plot(ax=profile, label="retrieved")
    true.rename("air_temperature").lidar.plot(ax=profile, label="true", color="black", lw=0.8)
    temperature.lidar.perturbation().lidar.plot(ax=section, title="Temperature perturbation")
    spectrum.lidar.plot(ax=spectra)
    try:
        figure.savefig(_PICTURE, dpi=110)
    except OSError as error:
        raise LidarError(
            f"Cannot write {_PICTURE}: {error.strerror}. Run the demo in another folder."
        ) from error
