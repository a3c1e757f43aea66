import numpy as np
import pytest

from tests import forward
from tests.forward import between
from xlidar import Flag, LidarError

SMOOTH = forward.smooth_temperature
AIR = forward.truth(np.arange(0, 130e3, 50), SMOOTH)


def counts(**options):
    return forward.expected_counts(**{"temperature": SMOOTH, "level": 1e7, **options})


def worst_error(glued, top=70):
    result = between(glued.lidar.temperature(seed=AIR, ref=AIR).air_temperature, 26, top)
    return abs(result - SMOOTH(result.altitude.values)).max(skipna=False).item()


def test_a_saturated_channel_is_used_only_where_it_is_linear():
    strong = counts(level=1e5)
    data = forward.as_channels(weak=counts(level=1e4), strong=forward.with_dead_time(strong, 4e-9))
    glued = data.lidar.glue(low="weak", high="strong")
    assert strong.sel(altitude=glued.glue_bottom) / 0.01 < 1.1e6  # counts in 10 ms of exposure
    assert glued.glue_scale == pytest.approx(0.1, rel=4e-3)
    assert "channel" not in glued.coords
    assert worst_error(glued) < 0.6
    too_low = data.lidar.glue(low="weak", high="strong", window=("28 km", "33 km"))
    assert (too_low.quality_flag & Flag.GLUE_SUSPECT).any()
    assert not (glued.quality_flag & Flag.GLUE_SUSPECT).any()


@pytest.mark.parametrize(("low", "high"), [(532, 589), (589, 532), (355, 532)])
def test_two_wavelengths_are_brought_to_one(low, high):
    data = forward.as_channels(a=counts(wavelength=low), b=counts(wavelength=high, level=3e7))
    glued = data.lidar.glue(low="a", high="b", window=("30 km", "34 km"))
    assert glued.wavelength == pytest.approx((532 if low == 589 else low) * 1e-9)
    assert worst_error(glued) < 0.1


@pytest.mark.parametrize(("ours", "theirs"), [(30, 300), (300, 100)])
def test_another_lidar_extends_the_record(ours, theirs):
    short = between(counts(step=ours).lidar.subtract_background(), 0, 45)
    other = counts(step=theirs, zenith=20, level=5e8).assign_coords(
        time=forward.START + np.timedelta64(5, "h")
    )
    glued = short.lidar.glue(high=other, window=("35 km", "40 km"))
    whole = counts(step=ours).lidar.subtract_background().counts
    np.testing.assert_allclose(between(glued.counts, 20, 80), between(whole, 20, 80), rtol=1.5e-3)
    with pytest.raises(LidarError, match=r"5\.0 h away"):
        short.lidar.glue(high=other, max_time="1 h")


def test_noise_of_another_lidar_sums_rightly_on_a_finer_grid():
    short = between(forward.drawn(counts(step=50), 300).lidar.subtract_background(), 0, 45)
    other = forward.drawn(counts(level=1e5), 300, seed=1)
    glued = short.lidar.glue(high=other, window=("35 km", "40 km")).lidar.integrate(altitude="3 km")
    part = between(glued, 46, 70)
    ratio = part.counts.std("time") / part.counts_uncertainty_random.mean("time")
    assert ratio.mean() == pytest.approx(1, abs=0.08)


def test_analog_joins_counting_with_the_scales_uncertainty():
    mean = counts(level=1e4, step=100)
    photons = forward.drawn(forward.with_dead_time(mean, 4e-9), 400)
    rng = np.random.default_rng(3)
    analog = photons.copy(
        data=0.2 * rng.poisson(mean.values, photons.shape) + rng.normal(500, 15, photons.shape)
    )
    data = forward.as_channels(BT0=analog, BC0=photons).lidar.assign_instrument(
        detection=["analog", "photon"]
    )
    glued = data.lidar.correct_dead_time("4 ns").lidar.glue(low="BT0", high="BC0")
    assert glued.glue_scale.mean() == pytest.approx(0.2, rel=3e-3)
    assert glued.glue_scale.std() / glued.glue_scale_uncertainty.mean() == pytest.approx(
        1, abs=0.15
    )
    assert glued.detection == "photon"
    np.testing.assert_allclose(
        between(glued.counts.mean("time"), 16, 50), between(mean, 16, 50) - 20, rtol=8e-3
    )


def test_three_channels_and_a_dead_one():
    data = forward.as_channels(
        a=counts(level=1e5), b=counts(level=1e6), c=counts(), dead=0 * counts()
    )
    two = data.lidar.glue(low="a", high="b", window=("30 km", "34 km"))
    assert worst_error(two.lidar.glue(high=data.sel(channel="c"), window=("45 km", "50 km"))) < 0.1
    nothing = data.lidar.glue(low="a", high="dead")
    assert nothing.counts.isnull().all()
    assert nothing.quality_flag.all()
