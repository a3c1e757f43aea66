"""The paper's instrument, simulated from its lines and filters, over a real sounding."""

import numpy as np
import pytest

import xlidar
from tests.forward import between

CHANNELS = {"low": "low", "high": "high"}


@pytest.fixture(scope="module")
def sonde(real_data):
    """A winter night at the ARM site in Oklahoma, with a strong inversion."""
    return xlidar.open_sonde(real_data / "sonde/arm_sonde/sgpsondewnpnC1.b1.20190101.053200.cdf")


@pytest.fixture(scope="module")
def counts(sonde):
    site = {"latitude": sonde.latitude, "longitude": sonde.longitude, "station_altitude": 315}
    start = sonde.time.values - np.timedelta64(1, "h")
    return xlidar.simulate.raman(atmosphere=sonde, start=start, **site).counts


def test_temperature_follows_the_sonde(counts, sonde):
    signal = counts.lidar.smooth("600 m")
    calibration = signal.lidar.raman_calibration(sonde, window=("1.4 km", "7 km"), **CHANNELS)
    result = signal.lidar.raman_temperature(calibration)
    truth = sonde.air_temperature.interp(altitude=result.altitude).drop_vars("time")
    deviation = abs(between(result.air_temperature - truth, 1, 6)).mean("altitude", skipna=False)
    print(f"a {calibration.a.mean().item():.0f} K, b {calibration.b.mean().item():.2f}")
    print(f"{deviation.mean().item():.2f} K; 1 K at {result.error_altitude.mean().item():.0f} m")
    assert 3.5e3 < result.error_altitude.mean() < 4.8e3
    assert deviation.mean() < 1
    # The sonde warms from a minimum near 1.1 km to a maximum near 2 km.
    warming = [
        between(t, 1.8, 2.3).max("altitude") - between(t, 1.0, 1.4).min("altitude")
        for t in (truth, result.air_temperature)
    ]
    print(f"inversion {warming[0].item():.1f} K, seen as {warming[1].mean().item():.1f} K")
    assert warming[1].min() > warming[0] / 2


def test_the_scan_has_its_minimum_between_the_extremes(counts, sonde):
    for top in ("8 km", "6 km"):
        scan = counts[:8].lidar.raman_scan(sonde, altitude=("1 km", top), **CHANNELS)
        curve = scan.mean_absolute_difference.mean("time").min("window")
        print(top, curve.values.round(2), scan.best_window_bottom.median().item())
    assert 300 < curve.idxmin() < 2000
    by_hand = counts[0].lidar.smooth("600 m")
    result = by_hand.lidar.raman_temperature(
        by_hand.lidar.raman_calibration(sonde, full_overlap=0, **CHANNELS)
    )
    alone = counts[0].lidar.raman_scan(
        sonde, smoothing="600 m", windows=("1 km", "7 km"), **CHANNELS
    )
    truth = np.interp(result.altitude, sonde.altitude, sonde.air_temperature)
    expected = abs(between(result.air_temperature - truth, 1, 8)).mean().item()
    assert alone.mean_absolute_difference.item() == pytest.approx(expected, abs=0.01)
