"""Half an hour of the RALMO lidar, read out of published figures, with the sonde of that night."""

import numpy as np
import pytest
import xarray as xr

from tests.forward import between
from xlidar import Flag

STATION = 491.0


@pytest.fixture(scope="module")
def night(real_data):
    held = xr.load_dataset(real_data / "ralmo-with-sonde/ralmo_20110909_night.nc")
    coords = {"channel": ["low", "high"], "range": held["range"].values}
    counts = xr.DataArray([held.low_j.values, held.high_j.values], coords, name="counts")
    # The shots are not given: these are 30 minutes at 30 Hz.
    counts = counts.lidar.assign_instrument(station_altitude=STATION, shots=54_000)
    sonde = held.sonde_temperature.dropna("sonde_height").drop_duplicates("sonde_height")
    sonde = xr.DataArray(sonde.values, {"altitude": sonde.sonde_height.values + STATION})
    return counts, sonde.assign_attrs(units="K")


def against_sonde(night, window, judged, *, dead_time=True):
    """The rms difference, the stated uncertainty, and the calibration."""
    signal, sonde = night
    if dead_time:
        signal = signal.lidar.correct_dead_time({"low": "3.65 ns", "high": "3.92 ns"})
    signal = signal.lidar.integrate(altitude="300 m")
    calibration = signal.lidar.raman_calibration(sonde, low="low", high="high", window=window)
    result = signal.lidar.raman_temperature(calibration)
    rms = result.lidar.compare(sonde, altitude=judged).rms_difference.item()
    stated = between(result.air_temperature_uncertainty, judged[0] / 1e3, judged[1] / 1e3)
    stated = np.sqrt((stated**2).mean(skipna=False)).item()
    print(f"{rms:.2f} K rms, {stated:.2f} K stated, misfit {calibration.misfit.item():.1f}")
    return rms, stated, calibration


def test_the_residual_of_the_fit_is_as_large_as_stated(night):
    rms, stated, calibration = against_sonde(night, (3500, 10500), (3500, 10500))
    assert rms == pytest.approx(stated, rel=0.25)
    assert rms < 1.5
    # The sonde and the lidar differ by more than photon noise.
    assert calibration.quality_flag == Flag.POOR_FIT


def test_without_the_dead_times_the_count_rate_is_flagged(night):
    rms, stated, calibration = against_sonde(night, (3500, 10500), (3500, 10500), dead_time=False)
    assert rms == pytest.approx(stated, rel=0.25)
    assert calibration.quality_flag == Flag.HIGH_COUNT_RATE


def test_over_the_window_the_error_is_within_two_stated_uncertainties(night):
    rms, stated, _ = against_sonde(night, (3500, 7000), (7000, 10500))
    assert rms < 2 * stated
