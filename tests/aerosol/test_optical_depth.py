import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.aerosol import sky
from tests.aerosol.sky import AIR, haze, layer
from xlidar import Flag, LidarError

HOUR = np.timedelta64(1, "h")
CALIBRATION = sky.counts((haze(0.1), 40)).lidar.lidar_constant(0.1, ref=AIR)


def test_the_constant_is_the_forward_models():
    # Its cross-section is another author's, 0.1 % smaller.
    assert CALIBRATION.lidar_constant == pytest.approx(sky.CONSTANT, rel=2e-3)
    np.testing.assert_allclose(
        CALIBRATION.lidar_constant_profile, CALIBRATION.lidar_constant, rtol=3e-4
    )


@pytest.mark.parametrize(("zenith", "step"), [(0, 15), (30, 15), (0, 7.5)])
def test_another_sky(zenith, step):
    other = sky.counts(
        (haze(0.3), 55), (layer(0.1, 4e3, 300), 55), zenith=zenith, step=step, overlap=sky.rising
    )
    found = other.lidar.aod(CALIBRATION, ref=AIR)
    overlap = xr.DataArray(
        sky.rising(np.arange(0, 500)), {"range": ("range", np.arange(0, 500), {"units": "m"})}
    )
    solved = other.lidar.fernald(aod=found, ref=AIR, overlap=overlap, reference=("15 km", "18 km"))
    print(f"{found.aod.item() - 0.4:+.5f}, {solved.aerosol_lidar_ratio.item():.2f} sr")
    assert found.aod == pytest.approx(0.4, abs=0.002)
    assert solved.aerosol_lidar_ratio == pytest.approx(55, abs=1)
    assert not found.quality_flag & ~Flag.HIGH_COUNT_RATE


def test_equation_4_is_not_the_aerosols_ratio():
    """A separate computation gives 19.9 sr for an optical depth of 0.2 at 50 sr."""
    counts = sky.counts((haze(0.2), 50), station=0)
    found = counts.lidar.column_lidar_ratio(CALIBRATION, ref=AIR).effective_lidar_ratio.item()
    print(f"{found:.2f} sr")
    assert found == pytest.approx(19.9, abs=0.5)
    assert counts.lidar.fernald(aod=0.2, ref=AIR).aerosol_lidar_ratio == pytest.approx(50, abs=0.5)
    clean = sky.counts().lidar.column_lidar_ratio(CALIBRATION, ref=AIR)
    assert clean.effective_lidar_ratio == pytest.approx(8.497, abs=0.02)
    near = sky.counts((haze(0.2), 50), overlap=sky.rising, station=0).lidar.column_lidar_ratio(
        CALIBRATION, ref=AIR
    )
    assert near.effective_lidar_ratio == pytest.approx(found, rel=0.04)


def test_an_error_in_the_constant_is_half_as_much_in_optical_depth():
    counts = sky.counts((haze(0.2), 50))
    exact = {"ref": AIR, "energy_uncertainty": 0, "ref_uncertainty": 0, "ozone_uncertainty": 0}
    found = counts.lidar.aod(
        sky.CONSTANT * np.exp(0.07), constant_uncertainty="7 %", budget=True, **exact
    )
    assert found.aod == pytest.approx(0.235, abs=1e-3)
    assert found.aod_budget.sel(source="constant") == pytest.approx(0.035)
    whole = counts.lidar.aod(CALIBRATION, ref=AIR, budget=True)
    assert np.sqrt((whole.aod_budget**2).sum()) == pytest.approx(whole.aod_uncertainty.item())
    more_ozone = xr.DataArray([0, 0], {"altitude": [0, 1e5]}, attrs={"units": "m-3"})
    shift = counts.lidar.aod(CALIBRATION, ref=AIR, ozone=more_ozone).aod - whole.aod
    assert whole.aod_budget.sel(source="ozone") == pytest.approx(shift.item() / 10, rel=0.1)


def test_stated_noise_is_the_scatter():
    draws = forward.drawn(sky.counts((haze(0.2), 50), step=60, constant=2e16), 400)
    for method, name, first in (
        ("lidar_constant", "lidar_constant", 0.2),
        ("aod", "aod", 8e16),
        ("column_lidar_ratio", "effective_lidar_ratio", 8e16),
    ):
        found = getattr(draws.lidar, method)(first, ref=AIR)
        ratio = (found[f"{name}_uncertainty_random"].mean() / found[name].std()).item()
        print(f"{name} {ratio:.2f}")
        assert ratio == pytest.approx(1, abs=0.15)


def photometer(hours, values):
    wavelengths = np.array([440e-9, 500e-9, 675e-9])
    table = np.outer(values, (wavelengths / 532e-9) ** -1.3)
    return xr.Dataset(
        {"aod": (("time", "wavelength"), table)},
        {"time": forward.START + np.array(hours) * HOUR, "wavelength": wavelengths},
    )


def test_repeated_calibrations_against_a_photometer(tmp_path):
    depths, gains = [0.1, 0.3, 0.2, 0.2], [0.95, 1.05, 1.0, 1.0]
    days = [
        sky.counts((haze(depth), 50), step=60, constant=gain * sky.CONSTANT).assign_coords(
            time=forward.START + 24 * i * HOUR
        )
        for i, (depth, gain) in enumerate(zip(depths, gains, strict=True))
    ]
    data, series = xr.concat(days, "time"), photometer([0, 24, 48, 60], depths)
    found = data.lidar.lidar_constant(series, ref=AIR)
    np.testing.assert_allclose(
        found.lidar_constant / (4 * sky.CONSTANT), [0.95, 1.05, 1, np.nan], rtol=3e-3
    )
    assert found.quality_flag[3] & Flag.NO_REFERENCE
    assert (
        found.calibration_count,
        found.lidar_constant_spread / found.mean_lidar_constant,
    ) == pytest.approx((3, 0.05), rel=0.01)
    found.lidar.save(tmp_path / "constant.nc")
    against = data.lidar.aod(xr.load_dataset(tmp_path / "constant.nc"), ref=AIR).lidar.compare(
        series
    )
    np.testing.assert_allclose(against.difference, [0.0256, -0.0244, 0, np.nan], atol=5e-4)
    assert against.rms_difference == pytest.approx(0.0204, abs=5e-4)
    with pytest.raises(LidarError, match=r"nearest is 5\.0 h away"):
        data.lidar.lidar_constant(photometer([5], [0.1]))


def test_cloud_and_weak_signal_are_flagged():
    def flags(*layers, constant=2e16):
        draws = forward.drawn(sky.counts((haze(0.5), 50), *layers, step=60, constant=constant), 20)
        return draws.lidar.aod(4 * constant, ref=AIR).quality_flag

    assert not flags().any()
    assert (flags((layer(0.1, 11e3, 500), 25)) & Flag.CLOUD).all()
    assert (flags((layer(0.5, 2e3, 80), 18)) & Flag.CLOUD).all()
    assert (flags((layer(5, 2e3, 80), 18)) & Flag.NO_SIGNAL).all()
    assert (flags(constant=2e15) & Flag.WEAK_SIGNAL).all()


def test_what_is_missing_is_named():
    counts = sky.counts(step=60)
    with pytest.raises(LidarError, match="pulse_energy="):
        counts.drop_vars("pulse_energy").lidar.aod(1e15)
    with pytest.raises(LidarError, match="another wavelength"):
        sky.counts(wavelength=355).lidar.aod(CALIBRATION)
    with pytest.raises(LidarError, match="lidar_ratio"):
        counts.lidar.fernald()


def test_a_constant_keeps_its_bins_and_its_cloud():
    counts = sky.counts((haze(0.3), 50), step=60)
    with pytest.warns(xlidar.LidarWarning, match="without its uncertainty"):
        assert counts.lidar.aod(CALIBRATION.mean_lidar_constant, ref=AIR).aod == pytest.approx(
            0.3, abs=1e-3
        )
    under_cirrus = sky.counts((layer(0.3, 11e3, 500), 25)).lidar.lidar_constant(0.0, ref=AIR)
    assert counts.lidar.aod(under_cirrus, ref=AIR).quality_flag & Flag.CLOUD
