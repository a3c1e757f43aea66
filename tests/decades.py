"""Sixteen simulated years with a known cycle, trend and wave population, and their recovery."""

import dask
import numpy as np

import xlidar
from tests.forward import between
from xlidar.simulate import Wave

TREND = -2.0


def waves(index, date=None):
    """As at Haikou: about every second night has one, mostly of 5-9 km and 5-13 h."""
    rng = np.random.default_rng(index)
    if rng.random() > 0.53:
        return []
    km, hours = np.clip(rng.normal([7, 9], [1.4, 2.6]), [3.4, 1.1], [10.4, 17.9])
    return [Wave(rng.uniform(0.012, 0.02), km * 1e3, hours * 3600, phase=rng.uniform(0, 360))]


def simulated(nights, **options):
    days = np.sort(np.random.default_rng(0).choice(16 * 365, nights, replace=False))
    dates = np.datetime64("1997-01-01") + days
    return xlidar.simulate.rayleigh(nights=dates, trend=TREND, waves=waves, lazy=True, **options)


def true_nights(raw):
    """Each night's true mean density, by xarray alone."""
    dates = np.unique(raw.time.values.astype("datetime64[D]"))
    profiles = raw.sizes["time"] // dates.size
    density = between(raw.true_density, 28, 62).reset_coords(drop=True).drop_vars("time")
    return (
        density.coarsen(time=profiles)
        .mean()
        .assign_coords(time=dates.astype("M8[ns]"))
        .to_dataset()
    )


def errors(raw, truth):
    """By name: how far what is retrieved lies from the truth, and how far it may."""
    density = raw.counts.lidar.integrate("15 min", altitude="300 m").lidar.density()
    temperature = density.lidar.temperature()
    monthly, trend, events = dask.compute(
        density.lidar.climatology("month", variable="air_density"),
        temperature.lidar.trend(),
        temperature.lidar.gw_events(),
    )
    found = between(monthly.air_density, 30, 60)
    expected = np.exp(
        np.log(truth.true_density.groupby("time.month").mean()).interp(altitude=found.altitude)
    )
    trend = between(trend, 30, 50)
    misses = (trend.air_temperature_trend - TREND) / trend.air_temperature_trend_uncertainty
    summary = events.lidar.gw_statistics()
    population = [wave for index in range(truth.sizes["time"]) for wave in waves(index)]
    result = {
        "monthly density at 30-60 km, largest relative error": (
            abs(found / expected - 1).max().item(),
            0.01,
        ),
        # An honest standard uncertainty gives about 1; the altitudes are far from independent.
        "trend at 30-50 km, rms error over stated uncertainty": (
            np.sqrt((misses**2).mean()).item(),
            1.5,
        ),
        "waves found, relative error of their number": (
            abs(summary.event_count.item() / len(population) - 1),
            0.05,
        ),
    }
    for name, attribute, width in (
        ("wavelength", "vertical_wavelength", 1e3),
        ("period", "period", 3600),
    ):
        histogram = summary[f"{name}_histogram"].values
        true = np.histogram(
            [getattr(w, attribute) for w in population], width * np.arange(histogram.size + 1)
        )[0]
        apart = np.abs(histogram.cumsum() / histogram.sum() - true.cumsum() / true.sum()).max()
        result[f"{name} histogram, largest distance of the cumulative shares"] = (apart, 0.05)
    return result
