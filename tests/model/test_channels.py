"""Channels that a user holds as separate variables."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward

MEAN = forward.expected_counts().assign_coords(shots=5e6)
HIGH, LOW = forward.drawn(MEAN, 3), forward.drawn(MEAN / 10, 3, seed=1)


def assert_right(result):
    part = forward.between(result, 35, 45)
    error = part.air_temperature - forward.wavy_temperature(part.altitude)
    assert result.channel.values.tolist() == ["hi", "lo"]
    assert (abs(error) < 4.5 * part.air_temperature_uncertainty).all()


def test_variables_in_counts_are_stacked_without_asking():
    two = xr.Dataset(
        {"hi": HIGH.assign_attrs(units="count"), "lo": LOW.assign_attrs(units="counts")}
    )
    assert_right(two.lidar.temperature())
    assert_right(two.chunk().lidar.quantify().lidar.temperature().pint.dequantify())


def test_the_advice_for_variables_without_units_leads_to_the_truth():
    two = xr.Dataset({"hi": HIGH, "lo": LOW.T})
    with pytest.raises(xlidar.LidarError, match=r"assign_instrument\(channels=\['hi', 'lo'\]\)"):
        two.lidar.temperature()
    assert_right(two.lidar.assign_instrument(channels=["hi", "lo"]).lidar.temperature())


def test_counts_that_were_renamed_to_a_density_are_warned_of():
    with pytest.warns(xlidar.LidarWarning, match="looks like counts"):
        HIGH.rename("air_density").lidar.temperature()


def test_a_product_is_never_advised_to_be_renamed():
    with pytest.raises(xlidar.LidarError, match="earlier step"):
        HIGH.lidar.temperature().lidar.fernald(50)


def test_properties_uncertainties_and_volts_follow_their_channels():
    data = xr.Dataset({"hi": HIGH, "hi_err": HIGH**0.5, "an": LOW / 1e3, "an_err": 0 * LOW + 0.002})
    data.an.attrs["units"] = data.an_err.attrs["units"] = "V"
    result = data.lidar.assign_instrument(channels=["an", "hi"], shots={"hi": 1, "an": 2})
    assert set(result) == {"counts", "counts_uncertainty"}
    assert result.detection.values.tolist() == ["analog", "photon"]
    assert result.shots.values.tolist() == [2, 1]
    np.testing.assert_allclose(result.counts, [LOW, HIGH])
    np.testing.assert_allclose(result.counts_uncertainty.sel(channel="an"), 2)


def test_back_from_to_dataset():
    raw = forward.as_channels(hi=HIGH, lo=LOW).lidar.assign_instrument(shots=[5e6, 5e6])
    apart = raw.counts.to_dataset("channel")
    np.testing.assert_array_equal(*(d.lidar.temperature().air_temperature for d in (apart, raw)))
    unlike = raw.lidar.assign_instrument(wavelength=["532 nm", "355 nm"]).counts.to_dataset(
        "channel"
    )
    with pytest.raises(xlidar.LidarError, match="which of their values"):
        unlike.lidar.temperature()
    given = {"hi": "532 nm", "lo": "355 nm"}
    mended = (
        unlike[["lo", "hi"]]
        .drop_vars("wavelength", errors="ignore")
        .lidar.assign_instrument(wavelength=given)
    )
    assert mended.wavelength.values.tolist() == [355e-9, 532e-9]


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        (["hi", "low"], "Did you mean 'lo'"),
        (["hi", "hi"], "once"),
        (["hi", "T"], "units 'K'"),
        (["hi", "one"], "differ"),
    ],
)
def test_what_are_no_channels(channels, cause):
    data = xr.Dataset(
        {"hi": HIGH, "lo": LOW, "T": LOW.assign_attrs(units="K"), "one": LOW[0].drop_vars("time")}
    )
    with pytest.raises(xlidar.LidarError, match=cause):
        data.lidar.assign_instrument(channels=channels)
