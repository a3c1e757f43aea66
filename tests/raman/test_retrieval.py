"""Calibration and temperature, on signals that follow a known law exactly."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward, real
from tests.forward import between
from xlidar import Flag, LidarError

CHANNELS = {"low": "L", "high": "H"}
Z = (np.arange(2000) + 0.5) * 15


def air(z):
    return np.maximum(290 - 6.5e-3 * z, 215)


SONDE = xr.Dataset(
    {"air_temperature": ("altitude", air(Z))}, {"altitude": Z, "time": forward.START}
)


def mean_counts(level=250, a=878.0, b=-3.19, c=0.0, sky=20):
    high = level * np.exp(-(Z - 4e3) / 7e3) * (4e3 / (Z + 50)) ** 2
    signals = [high * np.exp(a / air(Z) + b + c / air(Z) ** 2) + sky, high + sky / 2]
    coords = {"channel": ["L", "H"], "altitude": Z, "time": forward.START, "station_altitude": 0.0}
    return xr.DataArray(signals, coords, ("channel", "altitude"), name="counts")


def draws(count=400, **options):
    return forward.drawn(mean_counts(**options), count, minutes=0)


@pytest.mark.parametrize("smoothing", [None, "600 m"])
def test_noise_free_constants_and_temperature(smoothing):
    counts = mean_counts(1e5)
    counts = counts.lidar.smooth(smoothing) if smoothing else counts
    found = counts.lidar.raman_calibration(SONDE, **CHANNELS)
    assert (found.a, found.b) == pytest.approx((878, -3.19), rel=3e-3)
    result = counts.lidar.raman_temperature(found)
    assert abs(between(result.air_temperature - air(Z), 1, 11)).max(skipna=False) < 0.1
    assert (between(result.quality_flag, 0.4, 0.99) == Flag.INCOMPLETE_OVERLAP).all()
    assert not between(result.quality_flag, 1, 11).any()


def test_the_second_order_law():
    counts = mean_counts(1e6, a=1200, b=-3.8, c=-4e4)
    window = ("1 km", "11 km")
    linear = counts.lidar.raman_calibration(SONDE, window=window, **CHANNELS)
    assert linear.quality_flag == Flag.POOR_FIT
    found = counts.lidar.raman_calibration(SONDE, window=window, law="quadratic", **CHANNELS)
    assert (found.a, found.b, found.c) == pytest.approx((1200, -3.8, -4e4), rel=0.01)
    assert (
        abs(between(counts.lidar.raman_temperature(found).air_temperature - air(Z), 1, 11)).max()
        < 0.02
    )


@pytest.mark.parametrize(
    ("smoothing", "law"), [(None, "linear"), ("600 m", "linear"), ("1200 m", "quadratic")]
)
def test_stated_uncertainties_are_the_scatter(smoothing, law):
    counts = draws()
    counts = counts.lidar.smooth(smoothing) if smoothing else counts
    found = counts.lidar.raman_calibration(SONDE, law=law, **CHANNELS)
    ratio = (found.a_uncertainty.mean() / found.a.std()).item()
    assert ratio == pytest.approx(1, abs=0.2)
    assert abs(found.a.mean() - 878) < 3 * found.a.std() / 20
    assert 0.6 < found.misfit.mean() < 1.3
    fixed = between(counts.lidar.raman_temperature(a=878, b=-3.19, **CHANNELS), 1, 6)
    noise = np.sqrt(
        (fixed.air_temperature_uncertainty_random**2).mean("time")
        / fixed.air_temperature.var("time")
    )
    noise = [part.mean() for part in np.array_split(noise.values, 4)]
    print(f"a {ratio:.2f}, noise {min(noise):.2f} to {max(noise):.2f}")
    np.testing.assert_allclose(noise, 1, atol=0.1)
    # Each calibration applied to the same noise-free signal shows its own error.
    each = found.assign(sonde_uncertainty=0.0).drop_vars("time").rename_dims(time="member")
    result = between(mean_counts(1e7).expand_dims(member=400).lidar.raman_temperature(each), 1, 8)
    stated = result.air_temperature_uncertainty_calibration.mean("member")
    np.testing.assert_allclose(stated, result.air_temperature.std("member"), rtol=0.15)


def test_the_altitude_up_to_which_an_error_holds():
    result = mean_counts().lidar.smooth("600 m").lidar.raman_temperature(a=878, b=-3.19, **CHANNELS)
    low, high = mean_counts().values
    noise = air(Z) ** 2 / 878 * np.sqrt((low / (low - 20) ** 2 + high / (high - 10) ** 2) / 40)
    assert result.error_altitude == pytest.approx(Z[noise <= 1][-1], abs=60)


def test_analog_channels():
    mean = mean_counts(2e4).expand_dims(member=200)
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 60, (*mean.shape[:2], Z.size + 2))
    noise = noise[..., :-2] + noise[..., 1:-1] + noise[..., 2:]  # as behind a slow amplifier
    volts = mean.copy(data=1e-3 * (mean.values + noise) + 5).assign_attrs(units="mV")
    found = volts.lidar.smooth("300 m").lidar.raman_calibration(SONDE, **CHANNELS)
    assert found.a.mean() == pytest.approx(878, rel=0.01)
    assert found.a_uncertainty_random.mean() / found.a.std() == pytest.approx(1, abs=0.2)


def test_pooling_saving_and_another_night(tmp_path):
    night = forward.drawn(mean_counts().assign_coords(shots=4000), 40, minutes=5)
    sonde = SONDE.assign_coords(time=forward.START + np.timedelta64(1, "h"))
    each = night.lidar.raman_calibration(sonde, **CHANNELS)
    pooled = night.lidar.raman_calibration(sonde, pool="1 h", **CHANNELS)
    assert (pooled.shots, pooled.time) == (13 * 4000, sonde.time)
    assert 0.95 < pooled.a_uncertainty / each.a_uncertainty.mean() * 13**0.5 < 1.25
    later = mean_counts(1e6).assign_coords(time=forward.START + np.timedelta64(5, "D"))
    for calibration in (pooled, each):
        calibration.lidar.save(tmp_path / "calibration.nc")
        result = between(
            later.lidar.raman_temperature(xr.load_dataset(tmp_path / "calibration.nc")), 1, 7
        )
        assert abs(result.air_temperature - air(result.altitude.values)).max() < 0.5
        assert 0.3 < result.air_temperature_uncertainty_calibration.min() < 0.35


def test_what_cannot_calibrate_is_refused_with_the_cause():
    counts = draws(2)
    calibration = counts.lidar.raman_calibration(SONDE, **CHANNELS)
    for call, message in [
        (lambda: counts.lidar.raman_calibration(SONDE, low="H", high="L"), "swapped"),
        (lambda: counts.lidar.raman_temperature(calibration, low="H", high="L"), "swapped"),
        (
            lambda: counts.lidar.raman_calibration(SONDE, window=("2 km", "3 km"), **CHANNELS),
            "range is only 6.5 K",
        ),
        (
            lambda: counts.lidar.raman_calibration(between(SONDE, 8, 20), **CHANNELS),
            "no temperatures",
        ),
        (lambda: counts.lidar.raman_calibration(SONDE), "'L', 'H'"),
        (lambda: counts.lidar.raman_temperature(a=878, **CHANNELS), "both a and b"),
    ]:
        with pytest.raises(LidarError, match=message):
            call()
    lazy = counts.chunk().lidar.raman_calibration(SONDE, low="H", high="L").compute()
    assert lazy.a.isnull().all()
    assert (lazy.quality_flag == Flag.CHANNELS_SWAPPED).all()
    with pytest.warns(xlidar.LidarWarning, match=r"12\.0 h off"):
        late = counts.lidar.raman_calibration(
            SONDE.assign_coords(time=forward.START + np.timedelta64(12, "h")), **CHANNELS
        )
    assert (late.quality_flag == Flag.FAR_REFERENCE).all()
    assert (
        between(counts[0].lidar.raman_temperature(late).quality_flag, 1, 5) & Flag.FAR_REFERENCE
    ).all()


def test_ralmo_noise_is_near_the_scatter_from_profile_to_profile(real_data):
    signal = real.ralmo(real_data).lidar.integrate(altitude="30 m")
    # With no sonde, the constants are only ones that put the temperatures in range.
    result = between(signal.lidar.raman_temperature(low="JL", high="JH", a=400, b=-0.62), 1, 4)
    scatter = result.air_temperature.diff("time").std() / 2**0.5
    ratio = (scatter / np.sqrt((result.air_temperature_uncertainty_random**2).mean())).item()
    print(f"{ratio:.2f}")
    assert result.air_temperature.notnull().all()
    assert ratio == pytest.approx(1, abs=0.2)


def test_arm_profile_runs_through(real_data):
    signal = real.arm_raman(real_data).lidar.smooth("600 m")
    result = signal.lidar.raman_temperature(low="t1", high="t2", a=878, b=-3.3)
    assert between(result.air_temperature, 1.5, 5).notnull().all()
    assert result.air_temperature.where(result["range"] < 0).isnull().all()
