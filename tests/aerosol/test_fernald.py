import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.aerosol import sky
from tests.aerosol.sky import AIR, haze, layer
from tests.forward import between
from xlidar import Flag

BOUNDARY, DUST = layer(0.2, 500, 700), layer(0.15, 4e3, 400)
WINDOW = ("8 km", "10 km")


def extinction(result):
    height = result.altitude.values - forward.STATION
    return BOUNDARY(height) + DUST(height)


@pytest.mark.parametrize("reference", [WINDOW, None])
@pytest.mark.parametrize(("wavelength", "zenith"), [(532, 0), (355, 0), (532, 40)])
def test_closure(wavelength, zenith, reference):
    counts = sky.counts((BOUNDARY, 50), (DUST, 50), wavelength=wavelength, zenith=zenith)
    result = counts.lidar.fernald("50 sr", reference=reference, ref=AIR)
    assert result.reference_bottom > 5.8e3
    assert abs(result.aerosol_extinction - extinction(result)).max() < 1e-6
    assert result.aod == pytest.approx(np.trapezoid(extinction(result), result.altitude), abs=2e-3)


def test_a_lidar_ratio_that_changes_with_altitude():
    counts = sky.counts((layer(0.2, 500, 400), 70), (DUST, 40))
    ratio = xr.DataArray([70, 70, 40], {"height": [0, 2400, 2500]})
    result = between(counts.lidar.fernald(ratio, reference=WINDOW, ref=AIR), 0, 8)
    height = result.altitude.values - forward.STATION
    np.testing.assert_allclose(
        result.aerosol_extinction, layer(0.2, 500, 400)(height) + DUST(height), atol=1e-6
    )


@pytest.mark.parametrize("full_overlap", [None, "400 m"])
def test_what_lies_under_full_overlap_is_left_out_and_filled_in(full_overlap):
    def well_mixed(height):
        return 1.5e-4 / (1 + np.exp(np.minimum((height - 1500) / 50, 100)))

    counts = sky.counts((well_mixed, 50), overlap=sky.rising)
    result = counts.lidar.fernald(50, reference=WINDOW, ref=AIR, full_overlap=full_overlap)
    assert 350 < result.full_overlap < 450
    assert result.aod == pytest.approx(0.225, abs=0.003)
    assert result.aerosol_extinction[:20].isnull().all()
    assert (result.quality_flag[:20] & Flag.INCOMPLETE_OVERLAP).all()


@pytest.mark.parametrize(
    ("smoothing", "known"), [(None, "lidar_ratio"), ("300 m", "lidar_ratio"), (None, "aod")]
)
def test_stated_noise_is_the_scatter(smoothing, known):
    draws = forward.drawn(sky.counts((BOUNDARY, 50), (DUST, 50), step=60, constant=3e14), 400)
    draws = draws.lidar.smooth(smoothing) if smoothing else draws
    result = draws.lidar.fernald(
        reference=WINDOW, ref=AIR, **{known: {"aod": 0.3, "lidar_ratio": 50}[known]}
    )
    ratios = {}
    for name in (
        "aerosol_backscatter",
        "aerosol_extinction",
        "aod" if known != "aod" else "aerosol_lidar_ratio",
    ):
        part = between(result, 1.2, 9.7)
        ratio = np.sqrt((part[f"{name}_uncertainty_random"] ** 2).mean("time")) / part[name].std(
            "time"
        )
        ratios[name] = [
            x.mean().round(2) for x in np.array_split(ratio.values.ravel(), min(ratio.size, 6))
        ]
    print(ratios)
    np.testing.assert_allclose(np.concatenate(list(ratios.values())), 1, atol=0.15)


@pytest.mark.parametrize("source", ["lidar_ratio", "reference"])
def test_systematic_uncertainties_are_the_changes_that_they_stand_for(source):
    counts = sky.counts((BOUNDARY, 50), (DUST, 50), constant=1e19)
    options = {
        "reference": WINDOW,
        "ref": AIR,
        "lidar_ratio_uncertainty": 0,
        "reference_uncertainty": 0,
    }
    stated = counts.lidar.fernald(50, **options | {f"{source}_uncertainty": 0.01})
    shifted = (
        {"lidar_ratio": 50.5}
        if source == "lidar_ratio"
        else {"lidar_ratio": 50, "backscatter_ratio": 1.01}
    )
    moved = counts.lidar.fernald(**options, **shifted)
    for name in ("aerosol_backscatter", "aerosol_extinction", "aod"):
        change = abs(moved[name] - stated[name])
        np.testing.assert_allclose(
            stated[f"{name}_uncertainty"], change, rtol=0.05, atol=0.02 * change.max().item()
        )


def test_a_gated_lidar_gives_no_optical_depth():
    counts = sky.counts((haze(0.4), 50), (layer(0.05, 13e3, 300), 50), overlap=lambda r: r > 10e3)
    result = counts.lidar.fernald(50, ref=AIR)
    assert result.aod.isnull()
    assert 10e3 < result.full_overlap < 10.3e3
    assert between(result.aerosol_extinction, 12, 15).integrate("altitude") == pytest.approx(
        0.05, rel=0.01
    )


def test_an_optical_depth_that_no_ratio_gives_is_flagged():
    result = sky.counts((haze(0.1), 50)).lidar.fernald(aod=3, reference=WINDOW, ref=AIR)
    assert result.aerosol_lidar_ratio.isnull()
    assert (between(result.quality_flag, 1, 8) & Flag.NO_REFERENCE).all()


def exercise(z, signal, pressure, temperature, wavelength):
    counts = xr.DataArray(signal, {"range": z}).lidar.assign_instrument(
        wavelength=wavelength, station_altitude=0
    )
    air = {
        "air_pressure": ("altitude", pressure * 100),
        "air_temperature": ("altitude", temperature),
    }
    return counts, xr.Dataset(air, {"altitude": z})


@pytest.mark.parametrize("reference", [WINDOW, None])
@pytest.mark.parametrize("background", [0, 100])
def test_earlinet_exercise(real_data, background, reference):
    z, pressure, temperature, *_, signal = np.loadtxt(real_data / "synthetic/signal_532.txt").T
    truth = np.loadtxt(real_data / "synthetic/solution_532.txt")[:, 1]
    counts, air = exercise(z, signal + background, pressure, temperature, "532 nm")
    result = counts.lidar.fernald(39, reference=reference, ref=air, ozone=None)
    worst = abs(between(result.aerosol_extinction / truth - 1, 0.32, 2.4)).max(skipna=False).item()
    print(f"{worst:.3%}", result.reference_bottom.item(), result.full_overlap.item())
    assert worst < 0.005


@pytest.mark.parametrize("reference", [("7 km", "9 km"), WINDOW, None])
def test_lalinet_exercise(real_data, reference):
    z, signal = np.loadtxt(real_data / "synthetic/SynthProf_cld6km_abl1500_v2.txt").T
    sonde = np.loadtxt(real_data / "synthetic/sonde_lalinet.txt", skiprows=1)
    truth = np.loadtxt(real_data / "synthetic/sol_lalinet_weak_cloud.txt", skiprows=1)[:, 4]
    counts, air = exercise(z, signal, sonde[:, 0], sonde[:, 1] + 273.15, "355 nm")
    result = counts.lidar.fernald(28, reference=reference, ref=air, ozone=None)
    ratio = between(result.aerosol_extinction, 0.3, 1.4) / truth[(z >= 300) & (z <= 1400)]
    cloud = between(result.aerosol_extinction, 5.5, 6.5).integrate("altitude").item()
    print(
        f"mean {abs(ratio - 1).mean().item():.2%}, cloud {cloud:.3f}",
        result.reference_bottom.item(),
    )
    assert abs(ratio - 1).mean() < 0.015
    assert cloud == pytest.approx(0.2, abs=0.015)


def manaus(real_data):
    raw = xlidar.open_raw(real_data / "licel/manaus-night").compute()
    dead_time = raw.lidar.estimate_dead_time(low="BT0", high="BC0")
    return (
        raw.lidar.correct_dead_time(dead_time)
        .lidar.integrate("night", altitude="60 m")
        .squeeze("time")
    )


def test_manaus_cirrus(real_data):
    night = manaus(real_data)
    result = night.lidar.glue(low="BT0", high="BC0").lidar.fernald("18 sr")
    assert abs(between(result.aerosol_backscatter, 8, 11).mean()) < 1e-7  # so 18 sr suits it
    cirrus = between(result.aerosol_extinction, 11.5, 15.7)
    # The nitrogen channel sees the cloud only by how it dims the air above: no lidar ratio.
    nitrogen = night.sel(channel="BC1").lidar.density(
        bottom="9 km", ref_altitude=("9.5 km", "11 km")
    )
    dimmed = nitrogen.lidar.compare("msis00", altitude=("16 km", "19 km")).mean_ratio
    print(
        cirrus.integrate("altitude").item(),
        -np.log(dimmed.item()) / 2,
        result.reference_bottom.item(),
        result.full_overlap.item(),
        result.aod.item(),
    )
    assert 12e3 < cirrus.idxmax() < 15e3
    assert cirrus.integrate("altitude") == pytest.approx(-np.log(dimmed.item()) / 2, abs=0.05)


@pytest.mark.parametrize("overlap", [None, sky.rising])
def test_a_low_cloud_is_not_taken_for_the_overlap(overlap):
    counts = sky.counts((haze(0.1), 18), (layer(0.3, 2.5e3, 50), 18), overlap=overlap)
    result = counts.lidar.fernald(18, ref=AIR)
    assert result.full_overlap < 450
    assert result.aod + result.cloud_optical_depth == pytest.approx(0.4, abs=0.01)


def test_coarse_sums_of_the_near_range_are_not_used():
    counts = sky.counts((haze(0.2), 50), step=7.5).lidar.integrate(altitude="150 m")
    result = counts.lidar.fernald(50, reference=("15 km", "18 km"), ref=AIR)
    assert result.aod == pytest.approx(0.2, abs=0.015)


def test_a_reference_found_in_a_weak_signal_states_what_it_may_hide():
    draws = forward.drawn(sky.counts((haze(0.2), 50), step=30, constant=1e14, sky=100), 40)
    result = draws.lidar.fernald(50, ref=AIR, lidar_ratio_uncertainty=0)
    print(
        result.aod.mean().item(),
        result.aod_uncertainty.mean().item(),
        result.reference_bottom.mean().item(),
    )
    assert abs(result.aod.mean() - 0.2) < result.aod_uncertainty.mean()


def test_a_gap_high_above_does_not_move_the_reference_that_is_found():
    signal = sky.counts((haze(0.2), 50), step=60, constant=1e14).lidar.subtract_background()
    gap = abs(signal.altitude - 12e3) < 100
    whole, broken = (
        data.lidar.smooth("180 m").lidar.fernald(50, ref=AIR)
        for data in (signal, signal.assign(counts=signal.counts.where(~gap)))
    )
    assert broken.reference_top.item() == whole.reference_top.item() < 11e3
