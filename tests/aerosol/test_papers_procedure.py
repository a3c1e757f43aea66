"""The whole procedure of Hu et al. (2006), on simulated signals with noise."""

import numpy as np

from xlidar.simulate import Layer, elastic

CALIBRATIONS, SKIES = 6, 10


def procedure(seed):
    """The calibration, the optical depths of the other skies, and the weak lidar's data."""
    generator = np.random.default_rng(seed)
    days = CALIBRATIONS + SKIES
    depths = np.r_[generator.uniform(0.15, 0.6, CALIBRATIONS), np.linspace(0.15, 0.6, SKIES)]
    ratios, evenings = generator.uniform(30, 70, days), generator.uniform(0.15, 0.6, days)
    weak = elastic(
        "hu2006_pml", nights=days, layers=lambda i, _: [Layer(depths[i], ratios[i])], seed=2 * seed
    )
    # At 21 h local time, under another sky.
    strong = elastic(
        "hu2006_l625", nights=days, layers=lambda i, _: [Layer(evenings[i])], seed=2 * seed + 1
    )
    glued = weak[["counts"]].lidar.glue(high=strong[["counts"]], window=("14 km", "17 km"))
    photometer = weak.true_aod[:CALIBRATIONS] + generator.normal(0, 0.005, CALIBRATIONS)
    constant = glued.isel(time=slice(CALIBRATIONS)).lidar.lidar_constant(
        photometer, aod_uncertainty=0.005
    )
    others = {"time": slice(CALIBRATIONS, None)}
    return constant, glued.isel(others).lidar.aod(constant), weak.isel(others)


def test_optical_depth_of_ten_skies_from_six_calibrations():
    constant, found, truth = procedure(0)
    error = found.aod.values - truth.true_aod.values
    rms = np.sqrt(np.mean(error**2))
    off = float(constant.mean_lidar_constant / truth.true_lidar_constant - 1)
    print(f"rms {rms:.4f}, largest {abs(error).max():.4f}, constant off by {off:+.2%}")
    assert error.shape == (SKIES,)
    assert constant.calibration_count == CALIBRATIONS
    assert rms < 0.02
    # The paper's bound. A wrong constant would cancel in the optical depths.
    assert (abs(constant.lidar_constant / truth.true_lidar_constant - 1) < 0.07).all()
