"""The promises that every operation keeps. A new operation adds a line to `CASES`."""

import functools
from contextlib import contextmanager

import dask
import numpy as np
import pint
import pint_xarray
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.aerosol import raman_sky, sky
from tests.xarray_operations import MIXING, SAME, attempted
from xlidar import simulate
from xlidar.model.flags import EXPLAINS_NAN
from xlidar.model.units import dequantify


@functools.cache
def counts():
    """Two simulated nights of two channels, with a dead profile and a hole."""
    data = simulate.rayleigh(
        nights=2,
        night_length="3 h",
        interval="10 min",
        bin_width="500 m",
        dead_time="4 ns",
        channels={"high": 10, "low": 3},
        waves=[simulate.Wave(0.02, "8 km", "2 h")],
    )[["counts"]].astype(float)
    data = data.transpose("time", "channel", "altitude").copy(deep=True)
    data.counts[4, 0] = 0
    data.counts[7, 1, 90] = np.nan
    return data


@functools.cache
def density():
    return counts().lidar.density()


@functools.cache
def temperature():
    return density().lidar.temperature(budget=True)


FITTED = {"dead_time": "4 ns", "grid": "4 km", "bottom": "32 km", "budget": True}


@functools.cache
def estimates():
    return counts().lidar.optimal_temperature(**FITTED)


@functools.cache
def events():
    return temperature().lidar.gw_events()


@functools.cache
def raman():
    data = simulate.raman(nights=2, night_length="100 min", bin_width="150 m", bins=200)
    data = data[["counts"]].transpose("time", "channel", "altitude").astype(float).copy(deep=True)
    data.counts[4, 0] = 0
    data.counts[7, 1, 30] = np.nan
    return data


@functools.cache
def calibrations():
    return raman().lidar.raman_calibration(**AGAINST_SONDE)


@functools.cache
def elastic():
    mean = sky.counts((sky.haze(0.2), 50), step=300, constant=2e16, overlap=sky.rising)
    data = forward.drawn(mean, 36, minutes=45).astype(float).to_dataset()
    data.counts[4] = 0
    data.counts[7, 12] = np.nan
    return data.lidar.assign_instrument().assign_attrs(history="simulated")


@functools.cache
def cloudy():
    """Cirrus in every third profile, and a low cloud in one."""
    data = elastic().copy(deep=True)
    data.counts[::3, 31:33] *= 12
    data.counts[::3, 33:] = (data.counts[::3, 33:] - 20) * 0.8 + 20
    data.counts[5, 8] *= 30
    return data


@functools.cache
def nitrogen():
    mean = raman_sky.counts((sky.haze(0.3), 50, 1), step=150.0, sky=50, overlap=sky.rising)
    data = forward.drawn(mean, 36, minutes=45).astype(float).to_dataset()
    data.counts[4] = 0
    data.counts[7, 1, 22] = np.nan
    return data.lidar.assign_instrument().assign_attrs(history="simulated")


@functools.cache
def optical_depths():
    return elastic().lidar.aod(4e17)


AGAINST_SONDE = {"sonde": sky.AIR, "low": "low", "high": "high"}
PHOTOMETER = xr.DataArray(np.full(30, 0.2), {"time": forward.START + np.arange(30).astype("m8[h]")})


@functools.cache
def years():
    dates = np.datetime64("2011-01-05") + 23 * np.arange(50)
    raw = simulate.rayleigh(
        nights=dates, night_length="2 h", interval="1 h", bin_width="500 m", lazy=False
    )
    return raw[["counts"]].lidar.temperature()


@functools.cache
def long_nights():
    raw = simulate.rayleigh(nights=2, night_length="18 h", interval="1 h", bin_width="500 m")
    return raw[["counts"]].lidar.temperature()


_MONTHS = np.arange("2011-01", "2014-06", dtype="M8[M]")
SOLAR = xr.DataArray(
    120 + 40 * np.sin(np.arange(_MONTHS.size) / 3), {"time": _MONTHS.astype("M8[ns]")}
)


POLARIZED = {"parallel": "high", "cross": "low"}


def hazy_air():
    """A backscatter ratio for each night of the counts."""
    z = np.arange(-1e3, 130e3, 400)
    values = 1.001 + 2 * np.exp(-(((z - 26e3) / 4e3) ** 2))
    time = counts().time.values[0] - np.timedelta64(1, "h")
    ratio = xr.DataArray(
        [values] * 2, {"time": [time, time + np.timedelta64(1, "D")], "altitude": z}
    )
    return xr.Dataset({"backscatter_ratio": ratio, "backscatter_ratio_uncertainty": ratio / 500})


def other_lidar():
    return simulate.rayleigh("chen2015", start="2011-07-03T20:00", night_length="2 h")[["counts"]]


def overpasses():
    times = ["2011-07-03T16:00", "2011-07-04T16:00"]
    return xlidar.atmosphere("msis21", np.arange(20e3, 90e3, 400), times, [21, 19], [110, 111])


#: By name, which starts with the method's: the input, the arguments, and whether the operation
#: treats each "profile" or each "night" by itself, or looks at "all".
CASES = {
    "assign_instrument": (counts, {"latitude": 10, "station_altitude": "1 km"}, "profile"),
    "subtract_background": (counts, {}, "profile"),
    "integrate-altitude": (counts, {"altitude": "1 km"}, "profile"),
    "integrate-time": (counts, {"time": "30 min", "altitude": "1 km"}, "night"),
    "integrate-night": (counts, {"time": "night"}, "night"),
    "integrate-sliding": (counts, {"time": "1 h", "step": "20 min"}, "night"),
    "integrate-density": (density, {"time": "night", "altitude": "1 km"}, "night"),
    "integrate-temperature": (temperature, {"time": "1 h", "step": "30 min"}, "night"),
    "integrate-aod": (optical_depths, {"time": "3 h"}, "all"),
    "regrid-counts": (counts, {"altitude": "700 m"}, "profile"),
    "regrid-temperature": (temperature, {"altitude": np.arange(20e3, 70e3, 400)}, "profile"),
    "mask": (density, {}, "profile"),
    "subtract_background-exponential": (counts, {"model": "exponential"}, "profile"),
    "correct_dead_time": (counts, {"dead_time": "4 ns", "model": "paralyzable"}, "profile"),
    "estimate_dead_time": (counts, {"low": "low", "high": "high"}, "all"),
    "despike": (counts, {}, "profile"),
    "screen": (counts, {}, "night"),
    "screen-recent": (counts, {"reference": 3}, "all"),
    "glue": (counts, {"low": "low", "high": "high"}, "profile"),
    "glue-lidar": (counts, {"low": "low", "high": other_lidar()}, "profile"),
    "smooth-counts": (counts, {"window": "2 km"}, "profile"),
    "smooth-density": (density, {"window": "3 km", "kernel": "hann"}, "profile"),
    "smooth-temperature": (temperature, {"window": "3 km", "kernel": "savgol"}, "profile"),
    "compare": (temperature, {"reference": "msis00_monthly"}, "profile"),
    "compare-profiles": (density, {"reference": overpasses()}, "profile"),
    "temperature-agreeing": (density, {"agree_with": overpasses()}, "profile"),
    "total_signal": (
        counts,
        {"parallel": "high", "cross": "low", "gain_ratio": 2, "gain_ratio_uncertainty": 0.1},
        "profile",
    ),
    "snr": (counts, {}, "profile"),
    "range_corrected": (counts, {}, "profile"),
    "density": (counts, {"budget": True}, "profile"),
    "density-snr": (counts, {"ref_altitude": "snr", "ref": "msis21"}, "profile"),
    "temperature": (density, {"budget": True}, "profile"),
    "temperature-counts": (counts, {"seed": "220 K", "seed_altitude": "70 km"}, "profile"),
    "optimal_temperature": (counts, FITTED, "profile"),
    "compare-kernels": (estimates, {"reference": overpasses()}, "profile"),
    "integrate-estimates": (estimates, {"time": "1 h"}, "night"),
    "perturbation": (temperature, {}, "night"),
    "perturbation-exponential": (density, {"background": "exponential"}, "night"),
    "perturbation-polynomial": (density, {"background": "polynomial"}, "night"),
    "perturbation-butterworth": (temperature, {"background": "butterworth"}, "night"),
    "perturbation-time": (temperature, {"background": "butterworth", "cutoff": "3 h"}, "night"),
    "gw_spectrum": (temperature, {}, "night"),
    "gw_spectrum-gong": (density, {"denoise": "gong"}, "night"),
    "gw_events": (temperature, {}, "night"),
    "gw_energy": (temperature, {}, "night"),
    "raman_calibration": (raman, AGAINST_SONDE, "profile"),
    "raman_calibration-quadratic": (raman, {**AGAINST_SONDE, "law": "quadratic"}, "profile"),
    "raman_temperature": (raman, {"calibration": calibrations().isel(time=[0, 1, 2])}, "all"),
    "raman_temperature-given": (
        raman,
        {"low": "low", "high": "high", "a": 660, "b": -1.8},
        "profile",
    ),
    "raman_scan": (raman, {**AGAINST_SONDE, "smoothing": ["450 m", "900 m"]}, "profile"),
    "raman_sensitivity": (raman, {"calibration": calibrations().isel(time=0)}, "profile"),
    "raman_stability": (calibrations, {}, "all"),
    "lidar_constant": (elastic, {"aod": PHOTOMETER}, "all"),
    "aod": (elastic, {"constant": 4e17, "budget": True}, "profile"),
    "column_lidar_ratio": (elastic, {"constant": 4e17}, "profile"),
    "fernald": (elastic, {"lidar_ratio": 50}, "profile"),
    "fernald-solved": (elastic, {"aod": PHOTOMETER, "reference": ("12 km", "16 km")}, "profile"),
    "fernald-cloud": (cloudy, {"lidar_ratio": 50}, "profile"),
    "depolarization": (counts, {**POLARIZED, "gain_ratio": 2}, "profile"),
    "depolarization-particles": (
        counts,
        {**POLARIZED, "gain_ratio": 2, "backscatter_ratio": hazy_air()},
        "profile",
    ),
    "depolarization_calibration": (
        counts,
        {**POLARIZED, "window": ("35 km", "45 km"), "molecular_depolarization": 0.014},
        "all",
    ),
    "density-aerosol": (counts, {"backscatter_ratio": hazy_air(), "budget": True}, "profile"),
    "cloud_mask": (cloudy, {}, "profile"),
    "screen_clouds": (cloudy, {}, "profile"),
    "raman_aerosol": (nitrogen, {"elastic": "e", "raman": "n", "smoothing": 900}, "profile"),
    "overlap_function": (nitrogen, {"elastic": "e", "raman": "n"}, "profile"),
    "compare-aod": (optical_depths, {"reference": PHOTOMETER}, "all"),
    "climatology": (years, {"model": "msis00", "min_top": "55 km"}, "all"),
    "climatology-season": (years, {"by": "season", "outliers": 4}, "all"),
    "climatology-all": (density, {"by": "all"}, "all"),
    "climatology-events": (events, {"by": "year"}, "all"),
    "anomaly": (years, {}, "all"),
    "trend": (years, {}, "all"),
    "climatology-weights": (
        years,
        {"by": "all", "weights": "month", "variable": "air_temperature"},
        "all",
    ),
    "trend-regressors": (years, {"regressors": {"solar": SOLAR}}, "all"),
    "tides": (long_nights, {"periods": ["12 h"]}, "all"),
    "gw_energy-segment": (temperature, {"segment": "2 h"}, "night"),
    "subtract_background-auto": (counts, {"model": "auto"}, "profile"),
    "gw_statistics": (events, {}, "all"),
}
NOT_OPERATIONS = {"gw_table", "plot", "quantify", "save"}
#: These use neither noise nor shots, so it is for a later step to tell what xarray has done.
LEAVE_THE_WITNESSES = {"assign_instrument", "tides", "trend"}


@pytest.fixture(params=CASES)
def case(request):
    return request.param


def run(case, data):
    return getattr(data.lidar, case.split("-")[0])(**CASES[case][1])


def given(case):
    return CASES[case][0]()


@functools.cache
def eager(case):
    return run(case, given(case))


def assert_same(result, expected):
    assert set(result.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        found = result.variables[name].transpose(*variable.dims).values
        if variable.dtype.kind == "f":
            # Errors that cancel are rounding noise, so they are judged on their variable's scale.
            scale = np.abs(np.nan_to_num(variable.values, posinf=0)).max(initial=0)
            np.testing.assert_allclose(found, variable, rtol=1e-7, atol=1e-12 * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(found, variable, err_msg=name)


@contextmanager
def no_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("dask computed while the graph was built")

    with dask.config.set(scheduler=refuse):
        yield


def chunked(data, chunks):
    return data.chunk({dim: size for dim, size in chunks.items() if dim in data.dims})


@pytest.mark.parametrize("chunks", [{"time": 7, "altitude": 100}, {"time": 25, "channel": 1}])
def test_lazy_and_equal_to_eager(case, chunks):
    lazy = chunked(given(case), chunks)
    with no_computing():
        result = run(case, lazy)
    assert all(variable.chunks is not None for variable in result.data_vars.values())
    computed, _ = dask.compute(result, lazy)  # beside its input, as users compute several at once
    assert_same(computed, eager(case))
    assert computed.dtypes == result.dtypes
    assert computed.sizes == result.sizes


def test_batch_equals_one_at_a_time(case):
    data, whole = given(case), eager(case)
    if "channel" in whole.dims and case != "optimal_temperature":  # which fits all at once
        assert_same(run(case, data.isel(channel=1)), whole.isel(channel=1))
    if CASES[case][2] == "profile":
        for time in (4, 7, 30):
            assert_same(run(case, data.isel(time=time)), whole.isel(time=time))
    elif CASES[case][2] == "night":
        night = run(case, data.isel(time=slice(data.sizes["time"] // 2, None)))
        assert_same(night, whole.sel({d: night[d] for d in ("time", "night") if d in night.dims}))


def test_extra_dimensions_broadcast_in_any_order(case):
    data = given(case).expand_dims(member=[1, 2])
    data = data.transpose(*reversed(list(data.dims)))
    assert_same(run(case, data).isel(member=1).drop_vars("member"), eager(case))


def test_quantified_equals_plain(case):
    registry = pint_xarray.setup_registry(pint.UnitRegistry(force_ndarray_like=True))
    data = given(case).lidar.quantify(registry)
    data = data.pint.quantify(
        {name: None for name in data.coords if name != "altitude"}, unit_registry=registry
    )
    result, expected = run(case, data), eager(case)
    for name, variable in expected.data_vars.items():
        found = result[name].data
        if "units" in variable.attrs:
            assert isinstance(found, registry.Quantity), name
            found = found.m_as(variable.lidar.quantify(registry).data.units)
        np.testing.assert_array_equal(found, variable.values, err_msg=name)
    if "altitude" in result.dims:
        assert result.sel(altitude=40e3, method="nearest").altitude.size == 1


def test_quantified_and_lazy_equals_plain(case):
    lazy = chunked(given(case), {"time": 20}).lidar.quantify()
    with no_computing():
        result = run(case, lazy)
    assert_same(dequantify(result.compute())[0], eager(case))


def test_input_is_unchanged(case):
    data = given(case).copy(deep=True)
    before = data.copy(deep=True)
    run(case, data)
    xr.testing.assert_identical(data, before)


def test_saved_and_reopened_is_equal(case, tmp_path):
    expected = eager(case)
    expected.lidar.save(tmp_path / "product.nc")
    reopened = xr.load_dataset(tmp_path / "product.nc")
    xr.testing.assert_equal(reopened.drop_vars("time_bounds", errors="ignore"), expected)
    assert reopened.history == expected.history
    for name, variable in expected.variables.items():
        np.testing.assert_equal(
            {key: reopened[name].attrs[key] for key in variable.attrs}, variable.attrs, name
        )


def test_reopened_input_continues_the_chain(case, tmp_path):
    given(case).lidar.save(tmp_path / "input.nc")
    assert_same(run(case, xr.load_dataset(tmp_path / "input.nc")), eager(case))


def test_result_is_labelled_and_every_nan_has_a_reason(case):
    method, result = case.split("-")[0], eager(case)
    assert result.history.splitlines()[-1].startswith(f"xlidar.{method}(")
    assert result.history.startswith(given(case).history)
    if method == "assign_instrument":
        return
    flag = result.quality_flag
    assert len(flag.flag_masks) == len(flag.flag_meanings.split())
    values = [name for name in result.data_vars if f"{name}_uncertainty" in result]
    assert values
    for name in values:
        value = result[name]
        assert f"{name}_uncertainty" in value.ancillary_variables.split()
        assert {"units", "long_name"} <= set(value.attrs)
        assert value.notnull().any()
        assert (result[f"{name}_uncertainty"].notnull() == value.notnull()).all(), name
        if value.dims == flag.dims:
            assert "quality_flag" in value.ancillary_variables.split()
            if (method, name) == ("raman_aerosol", "aerosol_lidar_ratio"):
                value = value.fillna(result.aerosol_backscatter)  # clean air has none
            assert (value.isnull() == (flag & EXPLAINS_NAN != 0)).all(), name


@pytest.mark.parametrize("operation", ["concat in altitude", "kilometres", "where"])
def test_harmless_xarray_operations_change_nothing(case, operation):
    data = given(case)
    if not {"time", "altitude"} <= set(data.dims):
        pytest.skip("the input has no profiles")
    result, expected = run(case, SAME[operation](data)), eager(case)
    names = [
        name for name in expected.data_vars if set(result[name].dims) == set(expected[name].dims)
    ]
    assert_same(result[names].reset_coords(drop=True), expected[names].reset_coords(drop=True))


@pytest.mark.parametrize("operation", ["coarsen mean", "interp in altitude"])
def test_lazy_data_that_xarray_has_mixed_are_flagged_by_the_next_step(case, operation):
    """`test_conformance_to_truth.py` tries every operation on the main methods."""
    data = given(case)
    if case.split("-")[0] in LEAVE_THE_WITNESSES or not {"time", "altitude"} <= set(data.dims):
        pytest.skip("uses no noise of profiles")
    mixed = MIXING[operation](data).chunk()
    result, told = attempted(lambda: run(case, mixed))
    assert result is None or "RESAMPLED" in told


def test_every_method_is_a_case():
    methods = {name for name in vars(xlidar.LidarAccessor) if not name.startswith("_")}
    assert methods - NOT_OPERATIONS == {name.split("-")[0] for name in CASES}
