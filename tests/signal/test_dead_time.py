import numpy as np
import pytest

import xlidar
from tests import forward, real
from tests.forward import between
from xlidar import Flag, LidarError

MODELS = ["nonparalyzable", "paralyzable"]
TRUE = forward.expected_counts(level=2e4)


def pair(model, profiles=30, weak=0.1):
    channels = {"high": TRUE, "low": TRUE * weak}
    recorded = {key: forward.with_dead_time(mean, 7e-9, model) for key, mean in channels.items()}
    return (
        forward.as_channels(**recorded)
        if profiles is None
        else forward.drawn(forward.as_channels(**recorded), profiles)
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_correction_inverts_the_counter(model):
    result = forward.with_dead_time(TRUE, 7e-9, model).lidar.correct_dead_time("7 ns", model=model)
    np.testing.assert_allclose(between(result.counts, 25, 160), between(TRUE, 25, 160), rtol=1e-9)
    low = between(result, 15, 25)
    # Whatever is not right there is NaN: a paralyzed counter's low rates are not believed.
    assert (np.isclose(low.counts, between(TRUE, 15, 25)) | low.counts.isnull()).all()
    assert (low.counts.isnull() == (low.quality_flag == Flag.SATURATED)).all()
    assert low.quality_flag[0]


def test_a_value_for_each_channel_and_none_for_analog():
    data = forward.as_channels(a=forward.with_dead_time(TRUE, 4e-9), b=TRUE, c=TRUE)
    data = data.lidar.assign_instrument(detection=["photon", "photon", "analog"])
    result = between(data.lidar.correct_dead_time({"a": "4 ns", "c": "9 ns"}), 25, 100)
    np.testing.assert_allclose(result.counts, [between(TRUE, 25, 100)] * 3)
    flagged = data.lidar.correct_dead_time({"a": "4 ns"}).lidar.snr().quality_flag
    assert list(between(flagged, 28, 30).max("altitude")) == [0, Flag.HIGH_COUNT_RATE, 0]


def test_an_ideal_counter_is_quieter_than_poisson():
    raw = xlidar.simulate.rayleigh(signal=1e5, dead_time="4 ns", night_length="20 h", sodium=False)
    raw = between(raw[["counts"]], 22, 24)
    for ideal, expected in ((True, (0.95, 1.05)), (False, (0, 0.8))):
        result = raw.lidar.correct_dead_time("4 ns", ideal_counter=ideal)
        ratio = (result.counts.std("time") / result.counts_uncertainty_random.mean("time")).mean()
        assert expected[0] < ratio < expected[1]


@pytest.mark.parametrize("window", [None, ("26 km", "55 km")])
@pytest.mark.parametrize("model", MODELS)
def test_seven_nanoseconds_are_found(model, window):
    found = pair(model).lidar.estimate_dead_time(low="low", high="high", model=model, window=window)
    print(
        f"{found.dead_time.item() * 1e9:.3f} +- {found.dead_time_uncertainty.item() * 1e9:.3f} ns"
    )
    assert found.dead_time == pytest.approx(7e-9, rel=0.05)
    assert 0.6 < found.misfit < 1.5
    assert f"model='{model}'" in TRUE.lidar.correct_dead_time(found).history


def test_the_estimates_uncertainty_is_its_scatter():
    nights = forward.drawn(pair("paralyzable", None), 200).rename(time="member").drop_vars("member")
    found = nights.lidar.estimate_dead_time(low="low", high="high", model="paralyzable")
    assert found.dead_time.std() / found.dead_time_uncertainty_random.mean() == pytest.approx(
        1, abs=0.15
    )


def test_mistakes():
    for call, message in [
        (
            lambda: TRUE.lidar.subtract_background().lidar.correct_dead_time("4 ns"),
            "before subtract",
        ),
        (lambda: TRUE.lidar.correct_dead_time("4 ns").lidar.correct_dead_time("4 ns"), "already"),
        (lambda: TRUE.lidar.correct_dead_time(4), '"4 ns"'),
        (lambda: TRUE.drop_vars("shots").lidar.correct_dead_time("4 ns"), "shots="),
        (lambda: pair("paralyzable").lidar.correct_dead_time({"hihg": "4 ns"}), "'high', 'low'"),
        (lambda: pair("paralyzable").lidar.estimate_dead_time(low="low", high="low"), "different"),
    ]:
        with pytest.raises(LidarError, match=message):
            call()


def test_gadanki_channels_agree_after_the_correction_and_glue(real_data):
    raw = real.gadanki(real_data)
    for model, separate in (("paralyzable", 13.3e-9), ("nonparalyzable", 16.5e-9)):
        found = raw.lidar.estimate_dead_time(
            low="U", high="R", model=model, window=("28 km", "55 km")
        )
        assert found.dead_time == pytest.approx(separate, rel=0.01)
    found = raw.lidar.estimate_dead_time(low="U", high="R", model="paralyzable")
    night = raw.lidar.correct_dead_time(found).lidar.integrate("night").squeeze("time")
    both = between(night.lidar.temperature().air_temperature, 32, 55)
    apart = abs(both.sel(channel="R") - both.sel(channel="U")).max(skipna=False).item()
    glued = night.lidar.glue(low="U", high="R").lidar.temperature()
    print(found.dead_time.item(), f"s, {apart:.1f} K apart, top", glued.top_altitude.item())
    assert apart < 3
    assert between(glued.air_temperature, 30, 76).notnull().all()
    uncorrected = raw.sel(channel="R").lidar.integrate("night").lidar.temperature()
    assert (between(uncorrected.quality_flag, 25, 35) & Flag.HIGH_COUNT_RATE).all()


def test_manaus_dead_time_is_one_that_its_peak_rate_allows(real_data):
    raw = xlidar.open_raw(real_data / "licel/manaus-night", channels=["BT0", "BC0"]).isel(
        time=slice(30)
    )
    found = raw.lidar.estimate_dead_time(low="BT0", high="BC0").dead_time.compute().item()
    peak_rate = (raw.counts.sel(channel="BC0").max() / 600 / 50e-9).compute().item()
    print(found, peak_rate)
    assert 0.5 < found * peak_rate < 1


def test_the_order_of_two_counting_channels_does_not_matter():
    found = pair("paralyzable").lidar.estimate_dead_time(
        low="high", high="low", model="paralyzable"
    )
    assert found.dead_time == pytest.approx(7e-9, rel=0.05)
