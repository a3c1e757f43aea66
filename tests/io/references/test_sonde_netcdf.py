"""Profiles in netCDF: CF's names and layouts, and ARM's older files."""

import contextlib
import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.io.references.air import HEIGHTS, PLACE, TIME, assert_standard, levels
from xlidar import LidarError, LidarWarning
from xlidar.physics.gravity import geometric_altitude

Z, P, T = levels().T
GEOMETRIC = geometric_altitude(PLACE[0], Z)


def named(standard_name, units, values, dims="n"):
    dims = dims if np.ndim(values) else ()
    return xr.Variable(dims, np.array(values), {"standard_name": standard_name, "units": units})


def profile(**changes):
    variables = {
        "a": named("air_temperature", "degree_Celsius", T),
        "b": named("air_pressure", "mbar", P),
        "c": named("geopotential_height", "gpm", Z),
        "d": named("time", "hours since 2020-03-14 08:00 +08:00", 12.0),
        "e": named("latitude", "degrees_north", PLACE[0]),
        "f": named("longitude", "degrees", PLACE[1]),
    } | changes
    return xr.Dataset({name: one for name, one in variables.items() if one is not None})


def arm():
    variables = {"tdry": (T, "C"), "pres": (P, "hPa"), "alt": (Z, "meters above Mean Sea Level")}
    variables |= {"lat": (Z * 0 + PLACE[0], "degrees"), "lon": (Z * 0 + PLACE[1], "degrees")}
    variables |= {"time_offset": (60.0 + np.arange(Z.size), "seconds")}
    data = {name: ("time", v.copy(), {"units": units}) for name, (v, units) in variables.items()}
    return xr.Dataset(data | {"base_time": np.int32(1584187140)})


ONE = {
    "plain": profile(),
    "top down": profile().isel(n=slice(None, None, -1)),
    "one of many": profile().expand_dims("profile"),
    "geometric": profile(c=named("altitude", "km", GEOMETRIC / 1e3)),
    "both heights": profile(g=named("altitude", "m", GEOMETRIC)),
    "empty altitude": profile(g=named("altitude", "m", Z * 0 - 9999)),
    "geopotential": profile(c=named("geopotential", "m2 s-2", Z * 9.80665)),
    "above ground": profile(
        c=named("height", "m", GEOMETRIC - 120), g=named("surface_altitude", "m", 120.0)
    ),
    "rare units": profile(b=named("air_pressure", "bar", P / 1e3)),
    "surface values": profile(
        g=named("air_temperature", "K", 290.0), h=named("altitude", "m", 9.0)
    ),
    "radians": profile(
        e=named("latitude", "radian", np.radians(PLACE[0])),
        f=named("longitude", "rad", np.radians(PLACE[1])),
    ),
    "west": profile(f=named("longitude", "degrees_west", -PLACE[1])),
    "trajectory": profile(
        d=named("time", "seconds since 2020-03-14T12:00:00Z", [-9999, 0, 9, 99, 999, 2e3, 6e3]),
        e=named("latitude", "degree_N", [999999, 39.8, 40, 40, 40, 40, 41]),
    ),
    "attributes": profile(d=None, e=None, f=None).assign_attrs(
        launch_time="2020-03-14T12:00:00Z", latitude=39.8, station_longitude="116.47 W"
    ),
    "epoch in UTC+8": profile(d=named("time", "hours since 2020-03-14 19:00:00 UTC+8", 1.0)),
    "epoch in BJT": profile(d=named("time", "s since 2020-03-14 20:00 BJT", 0.0)),
    "epoch with the day first": profile(d=named("time", "days since 13.03.2020 12:00", 1.0)),
    "time as text": profile(d=named("time", "", "2020-03-14T12:00:00Z")),
    "launch as text": profile(d=named("time", "s", Z)).assign(launch_time="2020-03-14 12:00"),
    "arm without time": arm(),
    "arm in radians": arm().assign(lat=((), np.radians(PLACE[0]), {"units": "radians"})),
}


@pytest.mark.parametrize("name", ONE)
def test_one_profile(read, name):
    assert_standard(read(ONE[name]))


def test_pressure_only(read):
    with pytest.raises(LidarError, match=r"no heights.*station_altitude="):
        read(profile(c=None))
    # Between a sonde's levels, temperature is linear in log pressure. That of the standard
    # atmosphere is linear in height, which comes to the same only in thin layers.
    z, p, t = levels(np.arange(120, 11000, 400)).T
    thin = {"a": named("air_temperature", "degC", t), "b": named("air_pressure", "hPa", p)}
    for sonde in (
        read(profile(**thin, c=None), station_altitude=120),
        read(profile(**thin, c=named("altitude", "m", 120.0))),
    ):
        np.testing.assert_allclose(sonde.altitude, geometric_altitude(PLACE[0], z), atol=0.5)


def test_deep_layers_are_linear_in_log_pressure(read):
    depth = np.log(P[0] / P)
    sonde = read(
        profile(a=named("air_temperature", "K", 288 - 45 * depth), c=None), station_altitude=120
    )
    exact = 120 + 287.053 / 9.80665 * (288 * depth - 45 * depth**2 / 2)
    np.testing.assert_allclose(sonde.geopotential_height, exact, atol=0.2)


def test_what_was_saved_is_read_again(read, tmp_path):
    error = named("air_temperature standard_error", "K", Z * 0 + 0.4)
    error.attrs["standard_error_multiplier"] = 2
    sonde = read(profile(g=error))
    assert (sonde.air_temperature_uncertainty == 0.2).all()
    sonde.lidar.save(tmp_path / "saved.nc")
    xr.testing.assert_equal(read((tmp_path / "saved.nc").read_bytes()), sonde)


def two(layout):
    times = named("time", "days since 2020-03-14", [1.5, 0.5], "profile")
    if layout in ("orthogonal", "transposed"):
        data = profile(a=named("air_temperature", "C", [T + 1, T], ("profile", "n")), d=times)
        return data.transpose(*(["n", "profile"] if layout == "transposed" else [...]))
    data = profile(d=times).isel(n=np.r_[0:5, 0:7])
    data["a"][:5] += 1
    if layout == "contiguous":
        return data.assign(size=("profile", np.int32([5, 7]), {"sample_dimension": "n"}))
    index = ("n", np.int32([0] * 5 + [1] * 7), {"instance_dimension": "profile"})
    return data.assign(index=index).isel(n=np.argsort(data.c.values, kind="stable"))


@pytest.mark.parametrize("layout", ["orthogonal", "transposed", "contiguous", "indexed"])
def test_layouts(read, layout):
    assert_standard(read(two(layout), time="2020-03-14T10"))
    assert read(two(layout)).air_temperature.sel(altitude=5e3).diff("time") == pytest.approx(1)


@pytest.mark.parametrize("fill", [999999, 99999, 9999, -999, -9999])
@pytest.mark.parametrize(("made", "names"), [(profile, "abc"), (arm, ("tdry", "pres", "alt"))])
def test_fills_that_are_not_declared(read, made, names, fill):
    data = made()
    for row, name in zip((2, 3, 4), names, strict=True):
        data[name][row] = fill
    if made is arm:
        data["lat"][0] = data["lon"][1] = fill
    sonde = read(data)
    z, p, _ = levels(np.delete(HEIGHTS, 2)).T
    np.testing.assert_allclose(sonde.geopotential_height, z, atol=10)
    np.testing.assert_allclose(sonde.air_pressure, 100 * p, rtol=2e-3)
    assert (sonde.latitude, sonde.longitude) == PLACE


@pytest.mark.parametrize(
    ("data", "message", "settled"),
    [
        (profile(g=named("air_temperature", "K", T + 275)), "several", {"temperature": "a"}),
        (profile(a=named("", "degC", T)), "no profile with", {"temperature": "a"}),
    ],
)
def test_columns_settle_doubts(read, data, message, settled):
    with pytest.raises(LidarError, match=f"{message}.*columns="):
        read(data)
    assert_standard(read(data, columns=settled))


def test_wrong_units_are_seen(read):
    data = profile(b=named("air_pressure", "Pa", P))
    with pytest.raises(LidarError, match=r"units=\{'pressure': 'hPa'\}"):
        read(data)
    assert_standard(read(data, units={"pressure": "hPa"}))


def test_a_grid_is_refused(read):
    with pytest.raises(LidarError, match="several profiles of the same time"):
        read(two("orthogonal").assign(d=profile().d))


@pytest.mark.parametrize(
    "data",
    [
        profile(d=named("time", "s", Z)),
        profile(d=named("time", "s since 2020-03-14 20:00:00 local time", 0.0)),
        profile(d=named("time", "s since 03/04/2020 12:00:00", 0.0)),
        profile(d=None).assign_attrs(launch_time="2020-03-14 17:30 IST"),
        arm().assign(base_time=np.int32(-9999)),
    ],
)
def test_a_lost_time_is_told(read, data):
    with pytest.warns(LidarWarning, match="any date"):
        assert "time" not in read(data).coords
    with pytest.warns(LidarWarning, match="unchecked"):
        assert_standard(read(data, time=TIME))


@given(
    st.sampled_from(
        [arm(), ONE["trajectory"], ONE["time as text"], two("contiguous"), two("indexed")]
    ),
    st.data(),
)
@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
def test_damage_quickly_gives_a_profile_or_our_error(read, dataset, data):
    content = bytearray(dataset.to_netcdf(engine="scipy"))
    at = data.draw(st.integers(0, len(content) - 1))
    content[at] = data.draw(st.sampled_from([0, 1, 32, 57, 127, 255]))
    begun = time.process_time()
    with contextlib.suppress(LidarError):
        sonde = read(bytes(content[: data.draw(st.sampled_from([None, None, at]))]))
        assert (np.diff(sonde.altitude) > 0).all()
    assert time.process_time() - begun < 2
