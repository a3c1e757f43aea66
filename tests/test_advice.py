"""Each test provokes a message, and then does as it says."""

import ast
import functools
import importlib
import inspect
import re
import shlex
import zipfile
from datetime import timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xlidar
from tests.io.writers import START, write_licel
from xlidar import LidarError, simulate
from xlidar.cli import main
from xlidar.model.arguments import Kind, in_si
from xlidar.model.instrument import PROPERTIES
from xlidar.station.settings import parse_station

PACKAGE = Path(xlidar.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))
Z = np.arange(0, 120e3, 500.0)
AIR = xlidar.atmosphere("ussa76", Z)
HOUR = np.timedelta64(1, "h")
MOVED = ["0100 -060.0 -003.1 00", "0900 -060.0 -003.1 00"]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@functools.cache
def rayleigh(**options):
    options = {"wavelength": "532 nm", "bin_width": "500 m", "bins": 300, **options}
    made = simulate.rayleigh(night_length="6 min", atmosphere="ussa76", noise=False, **options)
    return made[["counts"]]


@functools.cache
def elastic(**options):
    return simulate.elastic(night_length="1 h", interval="30 min", noise=False, **options)


@functools.cache
def temperature():
    return rayleigh().lidar.temperature()


def message(call, *args, **kwargs):
    with pytest.raises(LidarError) as caught:
        call(*args, **kwargs)
    return str(caught.value)


def is_standard(result):
    found = result.air_temperature.sel(altitude=slice(35e3, 50e3))
    return abs(found - AIR.air_temperature.interp(altitude=found.altitude)).max() < 2


def run(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


# What every message and docstring names


def texts(path):
    """The string literals of a module, with braces for what an f-string fills in."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.JoinedStr):
            yield "".join(v.value if isinstance(v, ast.Constant) else "{}" for v in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def keywords(function):
    passed_on = {
        "instrument": {*PROPERTIES, "earth_curvature"},
        "density_options": inspect.signature(xlidar.LidarAccessor.density).parameters,
        "background_options": inspect.signature(xlidar.LidarAccessor.perturbation).parameters,
    }
    own = inspect.signature(function).parameters
    return {*own, *(name for key in own for name in passed_on.get(key, ()))}


def unknown_names(text):
    owners = {".lidar.": xlidar.LidarAccessor, "xlidar.": xlidar, "simulate.": simulate}
    calls = r"(\.lidar\.|xlidar\.|simulate\.|(?<![\w.]))(\w+)\((?=((?:[^()]|\([^()]*\))*))"
    for prefix, name, arguments in re.findall(calls, text):
        places = [owners[prefix]] if prefix else [xlidar, xlidar.LidarAccessor]
        function = next((getattr(one, name) for one in places if hasattr(one, name)), None)
        if function is None:
            yield from [name] * bool(prefix)
        elif callable(function):
            used = re.findall(r"(\w+)=(?!=)", re.sub(r"\([^()]*\)", "", arguments))
            yield from (f"{name}({key}=)" for key in used if key not in keywords(function))


def test_the_calls_that_are_named_exist():
    wrong = "Use .lidar.sum(), .lidar.smooth(f(x=1), width=3), xlidar.load() or open_raw(member=1)"
    assert list(unknown_names(wrong)) == ["sum", "smooth(width=)", "load", "open_raw(member=)"]
    found = {(p.name, name) for p in SOURCES for text in texts(p) for name in unknown_names(text)}
    assert found <= {("append.py", "save"), ("conventions.py", "save")}  # a line of the history


def test_the_example_of_every_kind_of_argument_is_accepted():
    for path in (path for path in SOURCES if "Kind(" in path.read_text("utf-8")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for value in vars(importlib.import_module(name)).values():
            for one in value.values() if isinstance(value, dict) else [value]:
                if isinstance(kind := getattr(one, "kind", one), Kind):
                    in_si(kind.example, kind, name)


# Arguments that only some callers have


def far_away():
    return AIR.expand_dims(time=rayleigh().time.values).assign_coords(latitude=-60.0, longitude=0.0)


def test_a_far_seed_is_not_helped_by_max_distance():
    text = message(rayleigh().lidar.temperature, seed=far_away(), max_distance="20000 km")
    assert "select one along time" in text
    assert "max_" not in text
    assert is_standard(rayleigh().lidar.temperature(seed=far_away().isel(time=0)))


def test_only_the_limit_that_was_exceeded_is_named():
    assert message(temperature().lidar.compare, far_away()).endswith("raise max_distance.")
    later = rayleigh().assign_coords(time=rayleigh().time + 48 * HOUR)
    assert message(rayleigh().lidar.glue, high=later).endswith("raise max_time.")
    glued = rayleigh().lidar.glue(high=later, max_time="50 h", window=("40 km", "50 km"))
    assert_allclose(glued.glue_scale, 1, rtol=1e-3)


def test_a_far_reference_is_plotted_through_compare():
    assert "the result of compare" in message(temperature().lidar.plot, reference=far_away())
    assert temperature().lidar.compare(far_away(), max_distance="20000 km").lidar.plot()
    ours = xr.Dataset({"aod": ("time", [0.2, 0.3])}, {"time": rayleigh().time.values})
    theirs = ours.assign_coords(time=ours.time + 5 * HOUR)
    assert "the result of compare" in message(ours.lidar.plot, reference=theirs)
    assert ours.lidar.compare(theirs, max_time="6 h").lidar.plot()


def test_a_single_value_as_the_reference():
    value = f"{AIR.air_density.sel(altitude=40e3).item()} kg m-3"
    assert "as ref_altitude" in message(rayleigh().lidar.density, ref=value)
    assert is_standard(rayleigh().lidar.temperature(ref=value, ref_altitude="40 km"))
    text = message(rayleigh().lidar.subtract_background, ref=value)
    assert text.endswith("Give a model or a profile as ref.")
    rayleigh().lidar.subtract_background(ref=AIR)


def test_a_wavelength_without_an_ozone_cross_section():
    counts = rayleigh(wavelength="770 nm", ozone=None)
    text = message(counts.lidar.density)
    assert "this wavelength's as ozone_cross_section" in text
    assert "e-21" not in text  # which is that of 532 nm
    assert is_standard(counts.lidar.temperature(ozone_cross_section="2.7e-22 cm2"))

    aerosol = elastic(wavelength="770 nm", ozone=None)
    text = message(aerosol.lidar.fernald, "50 sr")
    assert "ozone=None" in text
    assert "ozone_cross_section" not in text
    assert aerosol.lidar.fernald("50 sr", ozone=None).aod.notnull().all()

    text = message(rayleigh().lidar.glue, high=counts)
    assert "each of the signals on its own" in text
    assert "ozone=" not in text


def test_limits_that_are_no_windows():
    low = AIR.sel(altitude=slice(0, 24e3))
    assert "Move bottom or top" in message(rayleigh().lidar.density, ref=low)
    assert "a bottom and a top" in message(rayleigh().lidar.density, bottom="130 km", top="140 km")
    assert message(temperature().lidar.climatology, min_top="200 km").endswith("Lower it.")
    assert temperature().lidar.climatology(min_top="50 km").air_temperature.notnull().any()
    few = temperature().sel(altitude=slice(40e3, 41e3))
    assert message(few.lidar.gw_energy).endswith("Give data with more bins.")

    fernald = elastic().lidar.fernald
    ground = float(elastic().altitude[0])
    assert message(fernald, 50, max_reference_altitude=f"{ground + 20} m").endswith("Raise it.")
    shallow = xlidar.atmosphere("ussa76", [f"{ground - 500} m", f"{ground + 20} m"])
    assert "a ref that reaches higher" in message(fernald, 50, ref=shallow)
    assert fernald(50, ref=AIR).aod.notnull().all()


def test_a_simulated_counter_that_overflows():
    made = functools.partial(simulate.elastic, night_length="10 min")
    assert "Lower lidar_constant" in message(made, lidar_constant=1e30)
    assert made(lidar_constant=1e15).counts.min() >= 0
    assert "Lower signal," in message(simulate.rayleigh, signal=1e12, night_length="6 min")


def test_two_analog_channels_are_not_swapped():
    pair = rayleigh().expand_dims(channel=["a", "b"])
    for detection, fix in (("analog", "photon-counting channel"), (["photon", "analog"], "Swap")):
        data = pair.lidar.assign_instrument(detection=detection)
        assert fix in message(data.lidar.estimate_dead_time, low="a", high="b")
    data.lidar.estimate_dead_time(low="b", high="a")


def test_a_pool_without_times():
    counts = simulate.raman(night_length="10 min", atmosphere="ussa76", noise=False)[["counts"]]
    calibrate = functools.partial(counts.lidar.raman_calibration, low="low", high="high")
    assert "Give the sonde a 'time'" in message(calibrate, AIR, pool="1 h")
    pooled = calibrate(AIR.assign_coords(time=counts.time.values[0]), pool="1 h")
    assert_allclose(pooled.a, calibrate(AIR).a.mean(), rtol=0.01)


def test_the_longest_window_that_is_offered_is_accepted():
    counts = xr.DataArray(np.ones(333), {"altitude": 299.792458 * np.arange(1, 334)}, name="counts")
    longest = re.search(r"to (\S+ m), with", message(counts.lidar.smooth, "1 m", kernel="lowpass"))[
        1
    ]
    assert_allclose(counts.lidar.smooth(longest, kernel="lowpass").counts.max(), 1, rtol=0.05)


def test_the_selection_that_a_figure_asks_for():
    months = xr.concat([temperature().isel(time=0, drop=True)] * 2, "month")
    assert "data.isel(month=0)" in message(months.lidar.plot, reference="ussa76")
    assert months.isel(month=0).lidar.plot(reference="ussa76")
    other = xr.Dataset({"one": ("x", [1.0, 2.0]), "two": ("x", [1.0, 2.0])})
    assert "data['name'].plot()" in message(other.lidar.plot)
    assert other["one"].plot()


# A user's own data


def test_bare_numbers():
    assign = rayleigh().expand_dims(channel=["a", "b"]).lidar.assign_instrument
    assert 'Write "532 nm"' in message(assign, wavelength=532)
    assert "1.064 nm" not in message(assign, wavelength=1.064)
    assert "each value with its units" in message(assign, wavelength=[355, 532])
    assert_allclose(assign(wavelength=["355 nm", "532 nm"]).wavelength, [355e-9, 532e-9])


def test_geopotential_height():
    radius = 6356766
    attrs = {"units": "m", "standard_name": "geopotential_height"}
    height = ("level", radius * Z / (radius + Z), attrs)
    theirs = xr.Dataset({"air_temperature": ("level", AIR.air_temperature.values)})
    theirs = theirs.assign_coords(geopotential_height=height)
    assert f"R * H / (R - H), where H is this height and R is {radius} m" in message(
        temperature().lidar.compare, theirs
    )
    altitude = ("level", radius * height[1] / (radius - height[1]), {"units": "m"})
    theirs = theirs.drop_vars("geopotential_height").assign_coords(altitude=altitude)
    assert_allclose(theirs.lidar.assign_instrument().altitude, Z)


@pytest.mark.parametrize("dim", ["alt", "level"])
def test_repeated_altitudes(dim):
    coords = {"alt": (dim, [1.0, 2, 2, 3], {"units": "km"})}
    data = xr.Dataset({"counts": (dim, [9, 8, 8, 7])}, coords)
    advice = re.search(r"use (data.*)\.$", message(data.lidar.assign_instrument))[1]
    assert eval(advice, {"data": data}).lidar.assign_instrument().counts.values.tolist() == [
        9,
        8,
        7,
    ]


def test_the_name_of_the_vertical_axis_says_where_it_counts_from():
    data = xr.Dataset({"counts": ("x", [9, 8])}, {"x": ("x", [1.0, 2], {"units": "km"})})
    text = message(data.lidar.smooth, "1 km")
    for name, meaning, first in (
        ("altitude", "it counts from sea level", 1000),
        ("height", "from the station", 1100),
        ("range", "along the beam", 600),
    ):
        assert f"{name!r} if {meaning}" in text
        placed = data.rename(x=name).lidar.assign_instrument(station_altitude=100, zenith_angle=60)
        assert_allclose(placed.altitude[0], first)


def test_units_of_another_quantity_are_not_just_relabelled():
    delays = xr.Dataset({"counts": ("z", [9, 8])}, {"z": ("z", [1.0, 2], {"units": "us"})})
    assert "if not, convert them" in message(delays.lidar.assign_instrument)
    ozone = xr.DataArray(np.ones(Z.size), {"altitude": Z}, name="o3", attrs={"units": "ppm"})
    assert "Multiply a mixing ratio" in message(rayleigh().lidar.density, ozone=ozone)
    ozone = (1e-6 * ozone * AIR.number_density).rename("o3").drop_attrs().assign_attrs(units="m-3")
    assert is_standard(
        rayleigh().lidar.temperature(ozone=ozone.assign_coords(altitude=AIR.altitude))
    )
    ozone.attrs["units"] = "mPa s"
    assert "work out the values in" in message(rayleigh().lidar.density, ozone=ozone)


def test_a_reference_density_without_units():
    bare = AIR.air_density.drop_attrs(deep=False)
    assert "a 'units' attribute" in message(rayleigh().lidar.density, ref=bare)
    assert is_standard(rayleigh().lidar.temperature(ref=bare.assign_attrs(units="kg m-3")))


def test_missing_bins_are_put_back_as_nan():
    data = rayleigh().drop_isel(altitude=120)
    assert "reindex" in message(data.lidar.integrate, altitude="1 km")
    even = data.reindex(altitude=rayleigh().altitude.values)
    assert is_standard(even.lidar.integrate(altitude="1 km").lidar.temperature())
    tilted = rayleigh(zenith_angle=30)
    again = tilted.drop_isel(altitude=[0, 120, 299]).reindex(altitude=tilted.altitude.values)
    assert_allclose(again.lidar.assign_instrument().range, tilted.range)


def test_a_night_that_comes_twice():
    one = temperature()[["air_temperature"]].assign(
        mean_potential_energy=xr.DataArray([5.0], {"night": [np.datetime64("2011-07-03", "ns")]})
    )
    data = one.isel(time=[0, 1, 0, 1], night=[0, 0])
    for text in (message(data.lidar.climatology), message(data.lidar.save, "a.zarr", append=True)):
        assert "process that night again as a whole" in text
        advice = re.search(r"use (drop_duplicates\(.*?\))", text)[1]
        xr.testing.assert_identical(eval(f"data.{advice}", {"data": data}), one)


# Files


def table(text, **options):
    Path("a.csv").write_text(text)
    return xlidar.open_raw("a.csv", station_altitude="100 m", **options)


@pytest.mark.parametrize(("name", "first"), [("altitude", 500), ("range", 600)])
def test_a_column_without_units_keeps_its_meaning(name, first):
    text = f"{name},BC0,BC1\n0.5,9,5\n1.0,8,4\n1.5,7,3\n"
    columns = ast.literal_eval(re.search(r"columns=(\[.*?\])", message(table, text))[1])
    data = table(text, columns=columns)
    assert data.altitude[0] == first
    assert data.channel.values.tolist() == ["BC0", "BC1"]


def test_several_zenith_angles_are_not_overridden_by_one():
    rows = "range (m),counts,zenith\n1000,9,{}\n2000,8,{}\n"
    assert "zenith_angle=" not in message(table, rows.format(0, 60))
    assert "from the vertical as zenith_angle=" in message(table, rows.format(-60, -60))
    assert_allclose(table(rows.format(-60, -60), zenith_angle=60).altitude, [600, 1100])


def test_a_table_of_rates():
    text = message(table, "range (m),rate (MHz)\n150,2\n300,1\n")
    assert "a rate in Hz" in text
    assert "head the column 'counts'" in text
    assert table("range (m),counts\n150,2000\n300,1000\n").counts.sum() == 3000


def test_profiles_on_their_own_grids_are_not_interpolated():
    rows = [f"2020-03-04 20:0{t}:00,{1000 * z + t},9\n" for t in range(6) for z in (1, 2)]
    header = "time,altitude (m),counts\n"
    assert "a file of its own" in message(table, header + "".join(rows))
    assert table(header + "".join(rows[2:4])).altitude.values.tolist() == [1001, 2001]


def test_an_archive_of_tables_is_opened_a_file_at_a_time():
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "altitude (m),counts\n1000,9\n2000,8\n")
    assert "a.zip/a.csv gives no time" in message(xlidar.open_raw, "a.zip", format="table")
    assert "member=" in message(xlidar.open_sonde, "a.zip")
    assert xlidar.open_raw("a.zip/a.csv").counts.sum() == 17


def licel(folder, **each):
    Path(folder).mkdir()
    for minute in range(2):
        options = {name: values[minute] for name, values in each.items()}
        start = START + timedelta(minutes=minute)
        write_licel(Path(folder, f"RM{minute}"), {"BT0": [9] * 8, "BC0": [5] * 8}, start, **options)
    return folder


def test_dark_files_are_chosen_by_their_paths():
    sky, covered = licel("sky"), licel("covered", volts=[0.5, 0.1])
    text = message(xlidar.open_raw, sky, dark=covered, rescale_analog=True)
    assert "give one group of them as dark=" in text
    assert (xlidar.open_raw(sky, dark="covered/RM0").counts == 0).all()


def test_a_station_that_has_moved():
    folder = licel("sky", place=MOVED)
    assert "station_altitude= if the headers are wrong" in message(xlidar.open_raw, folder)
    assert xlidar.open_raw("sky/RM1").station_altitude == 900


# The command line


def test_commands_spell_advice_as_their_options():
    assert run("info", licel("steps", volts=[0.5, 0.1])).exit_code == 0
    output = run("info", licel("moved", place=MOVED)).output
    assert "no option for station_altitude" in output
    period = re.search(r"--period [\dT:-]+ [\dT:-]+", output)[0]
    assert re.search(r"Profiles +1\n", run("info", "moved", *shlex.split(period)).output)

    output = run("info", licel("widths", widths=[{"BC0": 15}] * 2)).output
    others = re.search(r"Open the others with (--channel \w+)", output)[1]
    assert "of 15 m" in run("info", "widths", *shlex.split(others)).output


def test_a_stray_key_is_offered_every_table_that_has_it():
    text = message(parse_station, 'window = "1 km"\n[temperature]', Path())
    assert "[subtract_background]" in text
    assert "[smooth]" in text


def test_an_overlap_from_a_file():
    overlap = xr.DataArray([0.5, 1], {"range": ("range", [0.0, 2e3], {"units": "m"})}, name="one")
    fernald = functools.partial(elastic().lidar.fernald, "50 sr")
    assert "holds only that" in message(fernald, overlap=overlap.to_dataset().assign(two=overlap))
    overlap.to_netcdf("overlap.nc")
    station = parse_station('[fernald]\nlidar_ratio = 50\noverlap = "overlap.nc"', Path())
    read = station.arguments("fernald", "")["overlap"]
    xr.testing.assert_equal(fernald(overlap=read), fernald(overlap=overlap))
