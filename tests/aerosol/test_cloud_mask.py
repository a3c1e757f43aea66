"""Clouds in the independent forward model, by day and night, and on real nights."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.aerosol import sky
from tests.aerosol.sky import AIR, haze, slab
from tests.forward import STATION, between
from xlidar import Flag

#: A minute of a network lidar: the constant, and the sky's counts by night and by day.
LIDAR = {"constant": 2e15, "top": 60e3, "overlap": sky.rising}
SHOTS = 10**9
SKIES = {"night": 5, "day": 2e3}
CLOUDS = {"fog top": (700, 150, 18), "water": (2e3, 200, 18), "cirrus": (9e3, 1e3, 25)}


def drawn(*layers, light="night", profiles=12, **options):
    mean = sky.counts(*layers, sky=SKIES[light], **LIDAR | options)
    # So many shots that the counter is linear.
    return forward.drawn(mean, profiles).assign_coords(shots=SHOTS)


@pytest.mark.parametrize("light", SKIES)
@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("kind", CLOUDS)
def test_bases(kind, wavelength, light):
    base, depth, ratio = CLOUDS[kind]
    for thickness in (0.05, 0.3, 3):
        cloud = (slab(thickness, base, depth), ratio)
        counts = drawn((haze(0.15), 50), cloud, light=light, wavelength=wavelength)
        found = counts.lidar.cloud_mask(AIR)
        miss = abs(found.cloud_base.isel(layer=0) - STATION - base).max(skipna=False).item()
        print(thickness, miss)
        assert miss <= 100
        assert not found.cloud.sel(altitude=slice(0, STATION + base - 100)).any()


@pytest.mark.parametrize("wavelength", [355, 532])
def test_haze_dust_and_smoke_are_no_cloud(wavelength):
    random, alarms = np.random.default_rng(wavelength), []
    for light in list(SKIES) * 50:
        top, base, depth = random.uniform((600, 1.5e3, 400), (2.5e3, 4e3, 2e3))
        near, aloft = random.uniform(50e-6, 400e-6, 2)
        layers = [
            (slab(near * (top + 500), -500, top + 500, edge=80), random.uniform(35, 70)),
            (slab(aloft * depth, max(base, top + 200), depth, edge=60), random.uniform(40, 70)),
        ]
        found = drawn(*layers, light=light, profiles=2, wavelength=wavelength).lidar.cloud_mask(AIR)
        alarms.extend(found.cloud.any("altitude").values)
    print(sum(alarms), "of", len(alarms))
    assert np.mean(alarms) < 0.02


@pytest.mark.parametrize("kind", ["water", "cirrus"])
@pytest.mark.parametrize("thickness", [0.05, 0.5, 3])
def test_haze_under_cloud(kind, thickness):
    base, depth, ratio = CLOUDS[kind]
    layers = (slab(200e-6 * 1700, -500, 1700, edge=60), 50), (slab(thickness, base, depth), ratio)
    result = drawn(*layers, profiles=30).lidar.integrate("night").lidar.fernald(50, ref=AIR)
    assert between(result.aerosol_extinction, 1.4, 1.7).mean() == pytest.approx(200e-6, rel=0.1)
    assert result.aod == pytest.approx(0.24, rel=0.1)
    assert result.column_flag & Flag.CLOUD
    if thickness < 1:
        assert result.cloud_optical_depth == pytest.approx(thickness, abs=0.02, rel=0.1)


def test_a_clear_sky_has_no_flag_and_no_cloud():
    result = drawn((haze(0.2), 50), profiles=60).lidar.fernald(50, ref=AIR)
    assert result.reference_valid.all()
    assert not result.column_flag.any()
    assert not result.cloud_optical_depth.any()


def test_cloud_can_hide_over_one_that_the_beam_does_not_pass():
    found = drawn((slab(5, 2e3, 200), 18), light="day").lidar.cloud_mask(AIR)
    assert (between(found.quality_flag, 8, 12) & Flag.WEAK_SIGNAL).all()
    assert not between(found.quality_flag, 1.5, 2.5).any()


def test_cloudy_profiles_are_left_out_of_sums():
    clear = drawn((haze(0.2), 50))
    cloudy = drawn((haze(0.2), 50), (slab(1, 3e3, 200), 18))
    passing = xr.DataArray(np.arange(12) % 4 == 0, dims="time")
    mixed = clear.where(~passing, cloudy)
    screened = mixed.lidar.screen_clouds()
    assert (screened.profile_valid == ~passing).all()
    night = screened.lidar.integrate("night")
    assert night.shots == 9 * SHOTS
    assert night.lidar.fernald(50, ref=AIR).aod == pytest.approx(0.2, abs=0.025)
    assert mixed.lidar.screen_clouds(below="3 km").profile_valid.all()


def test_bucharest_reference_stays_under_the_cirrus(real_data):
    raw = xlidar.open_raw(real_data / "stations/bucharest", channels=["BT3", "BC3"]).compute()
    summed = raw.lidar.correct_dead_time("3.69 ns", model="paralyzable").lidar.integrate(
        "night", altitude="60 m"
    )
    signal = summed.lidar.subtract_background().lidar.glue(low="BT3", high="BC3")
    result = signal.lidar.fernald("50 sr", max_reference_altitude="10 km")
    print(result.aod.item(), result.aod_uncertainty.item())
    assert result.aod == pytest.approx(0.24, abs=0.02)
    assert result.reference_top < signal.lidar.cloud_mask().cloud_base.min() < 8.5e3


def test_cloud_above_a_given_reference_is_not_reported_as_none():
    given = {"reference": ("5 km", "7 km"), "ref": AIR}
    cloudy = drawn((haze(0.2, 700), 50), (slab(0.3, 9e3, 1e3), 25)).lidar.fernald(50, **given)
    assert cloudy.cloud_optical_depth.isnull().all()
    assert (cloudy.column_flag == Flag.CLOUD).all()
    assert not between(cloudy.quality_flag, 1.5, 7).any()
    assert (drawn((haze(0.2), 50)).lidar.fernald(50, **given).cloud_optical_depth == 0).all()


def test_haze_that_reaches_a_cloud_is_flagged():
    layers = (slab(20e-6 * 5500, -500, 5500), 50), (slab(5, 5e3, 300), 18)
    result = drawn(*layers).lidar.fernald(50, ref=AIR)
    assert (between(result.quality_flag, 1.5, 3) & Flag.CLOUD).all()


def test_a_gap_in_cloud_is_not_bridged_and_another_is_flagged():
    counts = drawn((haze(0.2), 50), (slab(1, 2e3, 200), 18), constant=2e16)
    height = counts.altitude - STATION
    saturated = counts.where((height < 2020) | (height > 2180)).lidar.fernald(50, ref=AIR)
    assert saturated.aod.isnull().all()
    assert saturated.cloud_optical_depth.isnull().all()
    masked = counts.where((height < 800) | (height > 900)).lidar.fernald(50, ref=AIR)
    assert (masked.column_flag & Flag.GAP_FILLED).all()
    assert not (between(masked.quality_flag, 2, 4) & Flag.GAP_FILLED).any()


def test_low_cloud_over_a_high_station_is_droplets():
    layers = (slab(0.2, -500, 1700, edge=60), 50), (slab(1, 2e3, 200), 18)
    result = drawn(*layers, station=4300, constant=2e16).lidar.fernald(50)
    assert result.cloud_optical_depth.mean() == pytest.approx(1, rel=0.05)


def test_haze_is_no_reference_when_the_air_above_is_lost_in_noise():
    # A lidar ratio at which the haze is level against clean air, as it often is at 1064 nm.
    counts = drawn((slab(0.2, -500, 5500, edge=60), 8), light="day", constant=8e11, profiles=20)
    result = counts.lidar.fernald(8, ref=AIR)
    in_haze = result.reference_bottom < STATION + 4e3
    assert in_haze.any()
    assert (result.column_flag[in_haze] & Flag.POOR_FIT).all()


def test_a_layer_left_above_the_reference_is_flagged():
    layers = (haze(0.2, 700), 50), (slab(0.1, 5e3, 700, edge=60), 50)
    result = drawn(*layers, light="day", constant=4e12, profiles=20).lidar.fernald(50, ref=AIR)
    under = result.reference_top < STATION + 5e3
    assert under.any()
    assert (result.column_flag[under] & Flag.LONG_GAPS).all()
    weaker = drawn(*layers, light="day", constant=1.5e12, profiles=20).lidar.fernald(50, ref=AIR)
    assert (weaker.column_flag & Flag.WEAK_SIGNAL).any()
    assert not drawn(*layers, light="day").lidar.fernald(50, ref=AIR).column_flag.any()


def test_few_counts_are_not_implausible():
    counts = drawn((haze(0.2), 50), profiles=60, constant=5e13, step=7.5)
    result = counts.lidar.fernald(50, ref=AIR)
    assert result.aod.notnull().all()
    assert not (result.column_flag & Flag.IMPLAUSIBLE).any()


@pytest.mark.parametrize("cloud", [(1, 2e3, 200), (0.5, 4e3, 200), (0.5, 8e3, 1.5e3)])
def test_the_glue_window_keeps_out_of_cloud(cloud):
    options = LIDAR | {"constant": 3e16, "step": 7.5}
    mean = sky.counts((haze(0.2), 50), (slab(*cloud), 18), **options)
    counted = forward.drawn(mean / (1 + mean * 4e-9 / (sky.SHOTS * 5e-8)), 3)
    data = forward.as_channels(a=3.0 * forward.drawn(mean, 3), p=counted)
    data = data.assign_coords(detection=("channel", ["analog", "photon"]))
    glued = data.lidar.correct_dead_time("4 ns").lidar.glue(low="a", high="p")
    np.testing.assert_allclose(glued.glue_scale, 3, rtol=0.02)
    assert not (glued.quality_flag & Flag.GLUE_SUSPECT).any()
