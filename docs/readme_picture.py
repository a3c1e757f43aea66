"""Make the README's picture from one simulated night: ``python docs/readme_picture.py``."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import xlidar
from xlidar.simulate import Wave


def overview(path: Path) -> None:
    """Write temperature, its perturbation and its spectrum to a PNG."""
    waves = [Wave("1.5 %", "7.8 km", "4 h")]
    raw = xlidar.simulate.rayleigh(waves=waves, dead_time="4 ns")
    counts = raw.counts.lidar.correct_dead_time("4 ns")
    temperature = counts.lidar.integrate(time="15 min", altitude="300 m").lidar.temperature()
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    axes = figure.subplots(2, 2, width_ratios=(3, 2))
    shown = {"altitude": ("28 km", "62 km")}
    temperature.lidar.plot(ax=axes[0, 0], title="Temperature", **shown)
    temperature.isel(time=16).lidar.plot(ax=axes[0, 1], title="One profile", reference="msis00")
    temperature.lidar.perturbation().lidar.plot(ax=axes[1, 0], title="Perturbation", **shown)
    spectrum = temperature.lidar.gw_spectrum(denoise=False)
    spectrum.lidar.plot(ax=axes[1, 1], title="Spectrum", events=temperature.lidar.gw_events())
    figure.suptitle("A simulated night of a Rayleigh lidar, with a wave of 7.8 km and 4 h")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    overview(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "_static/overview.png")
