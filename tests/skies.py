"""Skies and detectors that a Rayleigh lidar really meets, for the independent forward model."""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.special import erf

from tests import forward


def _through(nodes):
    nodes = nodes | {110: 260, 120: 380, 150: 640, 210: 860}
    return CubicSpline(np.array(list(nodes)) * 1e3, list(nodes.values()))


def _inversion(z):
    """30 K, with a top side close to the adiabatic rate."""
    return forward.smooth_temperature(z) + 30 * np.exp(-(((z - 73e3) / 4e3) ** 2))


SKIES = {
    "tropics": forward.smooth_temperature,
    "polar summer": _through(
        {0: 282, 10: 226, 20: 230, 30: 237, 40: 264, 50: 285, 60: 263, 70: 215, 80: 155, 88: 130}
        | {96: 165}
    ),
    "polar winter": _through(
        {0: 255, 10: 212, 22: 195, 30: 202, 40: 228, 54: 260, 65: 242, 80: 220, 98: 195}
    ),
    "warming": _through(
        {0: 260, 10: 215, 20: 222, 30: 255, 39: 295, 48: 262, 60: 218, 72: 200, 86: 205, 98: 195}
    ),
    "inversion": _inversion,
}


def with_waves(sky, seed, size=0.015):
    """Two waves of `size` together at 45 km, which grow with height until they would break."""
    random = np.random.default_rng(seed)
    lengths, phases = random.uniform([4e3, 8e3], [8e3, 16e3]), random.uniform(0, 2 * np.pi, 2)
    shares = np.sqrt(random.dirichlet([1, 1]))

    def temperature(z):
        z = np.asarray(z, float)
        breaking = 7e-3 / (2 * np.pi * np.sum(shares / lengths)) / 220
        amplitude = np.minimum(size * np.exp((z - 45e3) / 14e3), max(breaking, size))
        wave = shares * np.sin(2 * np.pi * z[..., None] / lengths + phases)
        return sky(z) * (1 + amplitude * wave.sum(axis=-1))

    return temperature


def layer(ratio, km, half_width):
    """What a thin layer with this backscatter ratio multiplies the echo by."""
    return lambda z: 1 + (ratio - 1) * np.exp(-(((z - km * 1e3) / half_width) ** 2))


def gate(km, ramp, shape="chopper"):
    """The transmission of a gate that is half open at this altitude."""
    if shape == "chopper":
        return lambda z: (1 + erf((z - km * 1e3) / ramp)) / 2
    return lambda z: np.maximum(1 - np.exp(np.minimum((km * 1e3 - z) / ramp, 5)) / 2, 0)


def counts(sky, *, times=None, tail=None, level=1e6, background=500.0, **options):
    """Mean counts. `tail` is a share of the echo at 80 km, and the length in which it decays."""
    mean = forward.expected_counts(temperature=sky, level=level, background=0, **options)
    z = mean.altitude.values
    added = background
    if tail is not None:
        added += tail[0] * np.interp(80e3, z, mean) * np.exp((80e3 - z) / tail[1]) * (z > 15e3)
    if times is not None:
        step = z[1] - z[0]
        mean = mean * times(z[:, None] + (np.arange(20) - 9.5) / 20 * step).mean(axis=1)
    # So many shots that no counter is near saturation.
    return (mean + added).rename("counts").assign_coords(shots=int(level * 300))


def observed(means, draws=1, seed=0):
    """Poisson draws of several mean profiles, along `case` and `draw`."""
    means = xr.concat(means, "case", coords="minimal", compat="override").expand_dims(draw=draws)
    return means.copy(data=np.random.default_rng(seed).poisson(means.values))
