"""`integrate` and `regrid` on products: the values, and their uncertainty against the scatter."""

import functools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xlidar
from tests import forward, test_conformance
from tests.aerosol import sky
from tests.forward import between
from xlidar import Flag

MEAN = forward.expected_counts(level=3e4, temperature=forward.smooth_temperature, step=200)
MEAN = MEAN.assign_coords(shots=500_000)


@functools.cache
def counts():
    return forward.drawn(MEAN, 600, minutes=1).lidar.assign_instrument()


@functools.cache
def density():
    return counts().lidar.density(ref="ussa76")


@functools.cache
def temperature():
    return density().lidar.temperature("ussa76", seed_altitude="75 km", budget=True)


@functools.cache
def aerosol():
    mean = sky.counts((sky.haze(0.2), 50), step=60, constant=1e15, overlap=sky.rising)
    return forward.drawn(mean, 600, minutes=1).lidar.fernald(
        50, ref=sky.AIR, reference=("9 km", "14 km"), full_overlap="500 m"
    )


def retrieved(data):
    return data.lidar.temperature(seed_altitude="75 km")


def sliding(data):
    return data.lidar.integrate("4 min", step="1 min")


CHAINS = {
    "in time": lambda: temperature().lidar.integrate("4 min"),
    "in altitude": lambda: temperature().lidar.integrate(altitude="1 km"),
    "in both": lambda: temperature().lidar.integrate("3 min", altitude="600 m"),
    "sliding": lambda: sliding(temperature()),
    "sliding counts, then means": lambda: retrieved(sliding(counts())).lidar.integrate("5 min"),
    "sliding counts, then sums": lambda: retrieved(sliding(counts()).lidar.integrate("5 min")),
    "density, then temperature": lambda: retrieved(
        density().lidar.integrate("3 min", altitude="400 m")
    ),
    "smoothed": lambda: temperature().lidar.smooth("1 km").lidar.integrate("2 min", altitude=800),
    "coarser grid": lambda: temperature().lidar.regrid("1 km"),
    "a little coarser": lambda: temperature().lidar.regrid("270 m"),
    "finer grid": lambda: temperature().lidar.regrid("70 m"),
    "shifted grid": lambda: temperature().lidar.regrid("200 m"),
    "finer, then smoothed": lambda: temperature().lidar.regrid("70 m").lidar.smooth("1 km"),
    "smoothed, then coarser": lambda: temperature().lidar.smooth("1 km").lidar.regrid("500 m"),
    "regridded counts": lambda: retrieved(counts().lidar.regrid("330 m")),
    "finer counts": lambda: retrieved(counts().lidar.regrid("130 m")),
    "regridded density": lambda: retrieved(density().lidar.regrid("450 m")),
}


def scatter_over_stated(data, name):
    stated = (data[f"{name}_uncertainty_random"] ** 2).mean("time")
    return float(np.sqrt((data[name].var("time", ddof=1) / stated).mean()))


@pytest.mark.parametrize("chain", CHAINS)
def test_temperature_scatters_as_stated_and_is_unbiased(chain):
    result = between(CHAINS[chain](), 32, 56)
    ratio = scatter_over_stated(result, "air_temperature")
    error = result.air_temperature.mean("time") - forward.smooth_temperature(result.altitude)
    print(f"{chain}: scatter over stated {ratio:.3f}, bias {float(error.mean()):.3f} K")
    assert 0.9 < ratio < 1.1
    assert abs(between(error, 32, 42)).max() < 0.3
    assert not result.quality_flag.any()


@pytest.mark.parametrize(
    ("source", "name", "low", "high"),
    [
        (density, "air_density", 32, 56),
        (density, "number_density", 32, 56),
        (temperature, "air_pressure", 32, 56),
        (aerosol, "aerosol_extinction", 2, 8),
        (lambda: temperature().lidar.smooth("1 km").lidar.compare("ussa76"), "difference", 32, 56),
        (lambda: temperature().lidar.perturbation(), "perturbation", 32, 56),
    ],
)
def test_other_products_scatter_as_stated(source, name, low, high):
    data = source()
    for result in (data.lidar.integrate("2 min", altitude="600 m"), data.lidar.regrid("500 m")):
        ratio = scatter_over_stated(between(result, low, high), name)
        print(f"{name}: scatter over stated {ratio:.3f}")
        assert 0.9 < ratio < 1.1


def test_column_values_are_averaged_with_their_own_flag():
    data = aerosol().copy(deep=True)
    data.column_flag[5] = Flag.CLOUD.value
    result = data.lidar.integrate("3 min")
    np.testing.assert_allclose(result.aod, data.aod.coarsen(time=3).mean())
    assert 0.85 < scatter_over_stated(result, "aod") < 1.15
    assert np.flatnonzero(result.column_flag & Flag.CLOUD.value).tolist() == [1]
    assert (result.shots == 3 * sky.SHOTS).all()


def test_noise_averages_down_and_the_seed_does_not():
    one, night = (
        between(d, 30, 55) for d in (temperature(), temperature().lidar.integrate("night"))
    )
    random = night.air_temperature_uncertainty_random.squeeze()
    np.testing.assert_allclose(
        random, one.air_temperature_uncertainty_random.mean("time") / 600**0.5, 0.01
    )
    budget = night.air_temperature_budget
    seed = one.air_temperature_budget.sel(source="seed").mean("time")
    np.testing.assert_allclose(budget.sel(source="seed").squeeze(), seed)
    total = np.sqrt((budget**2).sum("source"))
    np.testing.assert_allclose(total, night.air_temperature_uncertainty, rtol=1e-3)
    background = one.air_temperature_budget.sel(source="background").mean("time")
    assert (budget.sel(source="background") < background / 4).all()


def test_a_mean_needs_half_of_its_profiles_and_carries_their_cautions():
    data = temperature().isel(time=slice(4)).copy(deep=True)
    data.air_temperature[:3, 200] = data.air_temperature[:2, 201] = np.nan
    data.quality_flag[0, 202] = Flag.SPIKE_REPLACED.value
    result = data.lidar.integrate("night").isel(time=0, altitude=[200, 201, 202])
    assert result.quality_flag.values.tolist() == [Flag.TOO_FEW_PROFILES, 0, Flag.SPIKE_REPLACED]
    assert np.isnan(result.air_temperature[0])
    assert result.air_temperature[1] == data.air_temperature[2:, 201].mean()


WITHOUT_PROFILES = ("raman_calibration", "estimate_dead_time", "gw_events", "gw_statistics")


def test_a_cloud_mask_has_no_mean_in_altitude():
    mask = test_conformance.eager("cloud_mask")
    with pytest.raises(xlidar.LidarError, match="Call it on profiles"):
        mask.lidar.integrate(altitude=2 * float(np.diff(mask.altitude)[0]))


@pytest.mark.parametrize("case", [c for c in test_conformance.CASES if "cloud_mask" not in c])
def test_every_product_is_taken_along_the_axes_that_it_has(case):
    data = test_conformance.eager(case)
    calls = []
    if "optimal_temperature" in data.history:
        with pytest.raises(xlidar.LidarError, match="correlation of its noise"):
            data.lidar.regrid("8 km")
    elif "altitude" in data.dims:
        step = 2 * float(np.diff(data.altitude)[0])
        calls += [lambda: data.lidar.integrate(altitude=step), lambda: data.lidar.regrid(step)]
    if "time" in data.coords and not case.startswith(WITHOUT_PROFILES):
        calls.append(lambda: data.lidar.integrate("night"))
    else:
        with pytest.raises(xlidar.LidarError, match=r"climatology|pool=|when the profiles"):
            data.lidar.integrate("night")
    for call in calls:
        result = call()
        kept = ["counts"] if "counts" in data else [k for k in data if data[k].dtype != bool]
        assert set(kept) <= set(result)
        for name in kept:
            assert result[name].attrs.get("units") == data[name].attrs.get("units"), name
            assert result[name].notnull().any() == data[name].notnull().any(), name


def test_sliding_windows_are_the_sums_of_their_profiles():
    raw = counts().isel(time=slice(30))
    result = raw.lidar.integrate("10 min", step="2 min")
    expected = raw.counts.rolling(time=10).sum().isel(time=slice(9, None, 2))
    np.testing.assert_array_equal(result.counts, expected)
    np.testing.assert_array_equal(result.time, expected.time - np.timedelta64(270, "s"))
    assert (result.shots == 10 * raw.shots).all()
    assert (result.window_length == 600).all()
    same = raw.lidar.integrate("10 min", step="10 min")
    xr.testing.assert_equal(same, raw.lidar.integrate("10 min"))


@given(
    minutes=st.lists(st.integers(0, 200), min_size=2, max_size=25, unique=True),
    step=st.sampled_from([100, 110, 120]),
    length=st.integers(121, 300),
)
def test_every_profile_is_in_a_window_and_no_window_comes_twice(minutes, step, length):
    time = forward.START + np.sort(minutes) * np.timedelta64(1, "m")
    bits = xr.DataArray(np.eye(len(time), 30), {"time": time, "altitude": 1e3 * np.arange(1, 31)})
    result = bits.lidar.integrate(f"{length} min", step=f"{step} min")
    assert (result.counts.sum("time")[: len(time)] >= 1).all()
    assert (np.diff(result.time) > np.timedelta64(0, "s")).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"time": "5 min", "step": "10 min"}, "no longer than time"),
        ({"time": "night", "step": "10 min"}, "length of the windows"),
        ({"altitude": "1 km", "step": "200 m"}, "smooth"),
        ({"time": "5 min", "step": "1 s"}, "step is 1 s"),
    ],
)
def test_a_step_that_cannot_be_taken(arguments, cause):
    with pytest.raises(xlidar.LidarError, match=cause):
        counts().lidar.integrate(**arguments)


def test_a_nightly_mean_of_sliding_windows_is_no_surer_than_that_of_their_profiles():
    plain, slid = (
        between(data.lidar.climatology("all"), 32, 50).air_temperature_uncertainty_random
        for data in (temperature(), temperature().lidar.integrate("30 min", step="5 min"))
    )
    np.testing.assert_allclose(slid, plain, rtol=0.04)


@pytest.mark.parametrize("spacing", ["130 m", "200 m", "330 m", "1 km"])
def test_regridded_signals_keep_their_science(spacing):
    """Free of noise: the temperature, the count rate, and the photons in a layer."""
    result = MEAN.lidar.regrid(spacing)
    kelvin = between(retrieved(result), 30, 55).air_temperature
    assert (
        abs(
            kelvin
            - between(retrieved(MEAN), 25, 60).air_temperature.interp(altitude=kelvin.altitude)
        ).max()
        < 0.15
    )
    recorded = forward.with_dead_time(MEAN, 40e-9)
    corrected = recorded.lidar.regrid(spacing).lidar.correct_dead_time("40 ns")
    np.testing.assert_allclose(
        between(corrected.counts, 25, 60), between(result.counts, 25, 60), 5e-4
    )
    depth = float(np.diff(result.altitude)[0])
    np.testing.assert_allclose(between(result.counts, 140, 150), 20 * depth / 200, rtol=1e-3)
    # Halfway between two bins, a value is the mean of both.
    assert 0.98 * max(depth, 200) < result.vertical_resolution[0] < max(1.1 * depth, 401)


def test_regrid_to_given_altitudes():
    data = temperature().isel(time=0)
    same = data.lidar.regrid(data)
    xr.testing.assert_allclose(same.air_temperature.variable, data.air_temperature.variable)
    xr.testing.assert_allclose(
        same.air_temperature_noise.variable, data.air_temperature_noise.variable
    )
    line = data.assign(air_temperature=data.air_temperature * 0 + 200 + data.altitude / 1e3)
    levels = xr.DataArray([50, 30.07, 30.5, 41.33, 500], attrs={"units": "km"})
    result = line.lidar.regrid(levels)
    np.testing.assert_allclose(result.air_temperature, [230.07, 230.5, 241.33, 250, np.nan])
    assert result.quality_flag[-1] & Flag.OUTSIDE_RANGE
    np.testing.assert_allclose(result["range"], result.altitude - forward.STATION)


def test_regrid_marks_what_it_draws_across_a_gap():
    data = temperature().isel(time=0)
    result = data.drop_isel(altitude=range(200, 220)).lidar.regrid("200 m")
    filled = result.altitude[(result.quality_flag & Flag.GAP_FILLED.value) != 0]
    assert filled.min() == pytest.approx(data.altitude[200], abs=200)
    assert filled.max() == pytest.approx(data.altitude[219], abs=200)


@pytest.mark.parametrize("altitude", [1, "100 km", ["300 km", "400 km"], [30e3, 30e3], [30, 40]])
def test_altitudes_that_cannot_be_meant(altitude):
    with pytest.raises(xlidar.LidarError, match="altitude"):
        temperature().lidar.regrid(altitude)
