"""Data as users hold them give the same answer, and mistakes get an error that names the fix."""

import numpy as np
import pint
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.forward import between
from xlidar import Flag, LidarError

COUNTS = forward.drawn(forward.expected_counts(), 3)


def retrieved(data):
    return data.lidar.temperature(seed="ussa76", ref="ussa76")


EXPECTED = retrieved(COUNTS).air_temperature


def on_axis(name, values, **attrs):
    return (
        COUNTS.drop_vars("altitude")
        .rename(altitude=name)
        .assign_coords({name: (name, values, attrs)})
    )


Z = COUNTS.altitude.values
AIR = forward.truth(Z)
FORMS = {
    "kilometres": on_axis("altitude", Z / 1e3, units="km"),
    "feet, by standard name": on_axis("level", Z / 0.3048, units="ft", standard_name="altitude"),
    "by axis": on_axis("k", Z, units="m", axis="Z"),
    "by positive": on_axis("k", Z, units="m", positive="up"),
    "height": on_axis("height", Z - 800, units="m"),
    "range": on_axis("range", (Z - 800) / 1e3, units="km"),
    "height above the sea": on_axis("height", Z, units="m asl"),
    "z above the ground": on_axis("z", (Z - 800) / 1e3, units="km a.g.l."),
    "z without units": on_axis("z", Z),
    "not an index": COUNTS.drop_vars("altitude")
    .rename(altitude="bin")
    .assign_coords(alt=("bin", Z)),
    "descending": COUNTS[:, ::-1],
    "transposed": COUNTS.T,
    "other names": COUNTS.rename(time="t", latitude="lat", longitude="lon").rename("signal"),
    "unnamed": COUNTS.rename(None),
    "dataset": COUNTS.reset_coords().rename(counts="photons"),
    "float32": COUNTS.astype("float32"),
    "unsigned": COUNTS.astype("uint32"),
    "quantified, then chunked": COUNTS.assign_attrs(units="count").lidar.quantify().chunk(time=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_temperature(form):
    found = retrieved(FORMS[form]).air_temperature.compute()
    assert found.dims == ("time", "altitude")
    np.testing.assert_allclose(getattr(found.data, "magnitude", found.data), EXPECTED, atol=1e-3)
    np.testing.assert_allclose(found.altitude, Z)


def test_a_single_profile_without_time_falls_back_to_the_standard_atmosphere():
    result = COUNTS[1].drop_vars("time").lidar.temperature()
    np.testing.assert_allclose(result.air_temperature, EXPECTED[1])
    assert "density(ref='ussa76'" in result.history
    assert "seed='msis00" in COUNTS.lidar.temperature().history


def test_holes_are_bridged_and_flagged():
    holed = COUNTS.astype(float)
    holed[:, [100, 130, 131, 170, 500]] = np.nan
    holed[1, 150] = np.inf
    result = retrieved(holed)
    holes = ~np.isfinite(holed.values)
    assert (result.quality_flag.values[holes] & Flag.MISSING_DATA).all()
    np.testing.assert_array_equal(result.air_temperature.isnull(), holes | EXPECTED.isnull())
    change = abs(result.air_temperature - EXPECTED) / result.air_temperature_uncertainty_random
    assert change.max() < 0.3


def test_a_deep_gap_is_not_bridged():
    holed = COUNTS.where((COUNTS.altitude < 30e3) | (COUNTS.altitude > 34e3))
    result = retrieved(holed)
    assert between(result.air_temperature, 0, 34).isnull().all()
    assert (between(result.quality_flag, 25, 34) & Flag.MISSING_DATA).all()
    np.testing.assert_allclose(
        between(result.air_temperature, 35, 60), between(EXPECTED, 35, 60), atol=0.01
    )


@pytest.mark.parametrize("value", [0, np.nan, -5, 1e30])
def test_one_bad_profile_is_flagged_and_leaves_its_neighbours_alone(value):
    data = COUNTS.astype(float)
    data[1] = value
    result = retrieved(data)
    assert result.air_temperature[1].isnull().all()
    assert result.quality_flag[1].all()
    np.testing.assert_allclose(result.air_temperature[[0, 2]], EXPECTED[[0, 2]])


@pytest.mark.parametrize(
    "value", ["40 km", "40000m", 40e3, pint.UnitRegistry().Quantity(4e6, "cm")]
)
def test_arguments_take_strings_numbers_and_quantities(value):
    assert (COUNTS.lidar.density(ref_altitude=value).reference_altitude == 40e3).all()


def test_an_uncertainty_in_celsius_is_a_difference():
    assert "seed_uncertainty=10," in COUNTS.lidar.temperature(seed_uncertainty="10 degC").history


MISTAKES = [
    (lambda: COUNTS.lidar.density(ref_altitude=40), '"40 km"'),
    (lambda: COUNTS.lidar.density(ref_altitude="40 s"), "ref_altitude must be an altitude.*40 km"),
    (lambda: COUNTS.lidar.density(ref_altitude="high"), "ref_altitude.*40 km"),
    (lambda: COUNTS.lidar.density(ref_altitude="400 km"), "Move ref_altitude"),
    (lambda: COUNTS.lidar.density(ref="msis"), "Did you mean 'msis"),
    (lambda: COUNTS.lidar.density(ref=4e-3), "ref_altitude"),
    (lambda: COUNTS.lidar.density(ref=forward.truth([1e3, 2e4])), "ref covers 1 to 20 km"),
    (lambda: COUNTS.lidar.temperature(seed_altitude="140 km"), "Move seed_altitude"),
    (lambda: COUNTS.lidar.temperature(seed="220 m", seed_altitude="70 km"), "seed must be a temp"),
    (lambda: COUNTS.drop_vars("wavelength").lidar.density(), r"assign_instrument\(wavelength="),
    (lambda: COUNTS.drop_vars("station_altitude").lidar.density(), "station_altitude="),
    (lambda: FORMS["height"].drop_vars("station_altitude").lidar.snr(), "station_altitude="),
    (lambda: COUNTS.drop_vars("time").lidar.density(ref="msis00"), "needs the time"),
    (lambda: COUNTS.lidar.assign_instrument(wavelength=532), '"532 nm"'),
    (lambda: COUNTS.lidar.assign_instrument(latitude=110), "latitude.*between -90 and 90"),
    (lambda: COUNTS.lidar.assign_instrument(shots=[1, 2]), "shots has 2 values"),
    (lambda: COUNTS.lidar.assign_instrument(wavelength="770 nm").lidar.density(), "ozone=None"),
    (lambda: COUNTS.lidar.subtract_background(("200 km", "300 km")), "Move window inside"),
    (lambda: COUNTS.lidar.subtract_background().lidar.subtract_background(), "already"),
    (lambda: COUNTS.lidar.density().lidar.density(), "already"),
    (lambda: COUNTS.lidar.density().lidar.temperature(ozone=None), "give it to density"),
    (lambda: COUNTS.lidar.temperature().lidar.snr(), "needs 'counts'"),
    (lambda: COUNTS.assign_attrs(units="MHz").lidar.snr(), "sums, not rates"),
    (lambda: COUNTS.assign_attrs(units="m").lidar.snr(), "'units' attribute"),
    (lambda: on_axis("altitude", Z / 1e3).lidar.snr(), "look like kilometres"),
    (lambda: on_axis("altitude", Z, units="s").lidar.snr(), "no length"),
    (lambda: on_axis("gate", Z).lidar.snr(), "No vertical axis"),
    (lambda: on_axis("z", Z).assign_coords(alt=("z", Z)).lidar.snr(), "'alt' and 'z'"),
    (lambda: xr.Dataset({"counts": COUNTS, "rho": AIR.air_density}).lidar.temperature(), "each be"),
    (lambda: COUNTS.drop_isel(altitude=range(150, 180)).lidar.temperature(), "altitudes skip"),
    (
        lambda: COUNTS.lidar.density(ref=AIR.assign(air_density=AIR.air_density / 100)),
        "not that of air",
    ),
    (lambda: COUNTS.rename("rcs").lidar.despike(), "may have any scale"),
    (
        lambda: COUNTS.lidar.density().lidar.assign_instrument(zenith_angle=5),
        "Assign them to the counts",
    ),
    (lambda: COUNTS[:0].lidar.snr(), "empty along 'time'"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_mistakes_name_the_fix(call, message):
    with pytest.raises(LidarError, match=message):
        call()


def test_geometry_follows_what_was_recorded():
    along_beam = xr.DataArray(np.ones(3), {"range": [1e3, 2e3, 80e3]})
    tilted = along_beam.lidar.assign_instrument(zenith_angle=60).lidar.assign_instrument(
        station_altitude="100 m"
    )
    np.testing.assert_allclose(tilted.altitude, [600, 1100, 40100])
    curved = tilted.lidar.assign_instrument(earth_curvature=True)
    drop = (80e3 * np.sin(np.radians(60))) ** 2 / (2 * 6411e3)
    assert curved.altitude[-1] - 40100 == pytest.approx(drop, rel=0.01)
    moved = COUNTS.lidar.assign_instrument().lidar.assign_instrument(station_altitude="1 km")
    np.testing.assert_allclose(moved.altitude, Z)
    np.testing.assert_allclose(moved["range"], Z - 1e3)


def test_a_bare_variable_of_a_result_warns_that_its_errors_are_left_behind():
    with pytest.warns(xlidar.LidarWarning, match="whole Dataset"):
        COUNTS.lidar.subtract_background().counts.lidar.density()


def test_fill_values_and_deep_holes_in_a_reference_are_not_used():
    filled = AIR.where(AIR.altitude < 70e3, -999)
    assert COUNTS.lidar.temperature(seed=filled).seed_altitude.max() < 70e3
    holed = COUNTS.lidar.density(ref=AIR.where(abs(AIR.altitude - 40e3) > 10e3))
    assert (between(holed.quality_flag, 25, 60) & Flag.NO_REFERENCE).all()


def test_a_reanalysis_column_and_a_single_level_serve_as_references():
    pressure = (AIR.air_density * AIR.air_temperature).values * forward.GAS_CONSTANT / 100
    column = xr.Dataset(
        {"t": ("level", AIR.air_temperature.values, {"standard_name": "air_temperature"})},
        {"level": ("level", pressure, {"units": "hPa"}), "z": ("level", Z)},
    )
    expected = COUNTS.lidar.density(ref=AIR).air_density
    np.testing.assert_allclose(COUNTS.lidar.density(ref=column).air_density, expected, rtol=1e-5)
    level = xlidar.atmosphere("ussa76", "80 km")
    assert "seed='198.6" in COUNTS.lidar.temperature(seed=level, seed_altitude="80 km").history


def test_averaged_flags_are_not_believed():
    data = COUNTS.copy()
    data[0] = 0
    with pytest.warns(xlidar.LidarWarning, match="integrate"):
        result = data.lidar.density().mean("time", keep_attrs=True).lidar.temperature()
    assert (between(result.quality_flag, 26, 60) == xlidar.Flag.RESAMPLED).all()
