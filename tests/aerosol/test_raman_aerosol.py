"""`raman_aerosol` and `overlap_function` on an independent model and on the networks' data."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward
from tests.aerosol.raman_sky import counts
from tests.aerosol.sky import AIR, rising, slab
from tests.forward import between
from xlidar import Flag, LidarError

#: Haze of 200 /Mm up to 1.5 km over the station, and smoke of 100 /Mm from 3 to 4.5 km.
HAZE, SMOKE = (slab(0.4, -500, 2e3), 40, 1), (slab(0.15, 3e3, 1.5e3), 70, 1)
AOD = 0.45
PAIR = {"elastic": "e", "raman": "n", "ref": AIR, "ozone": None}
CLEAN = ("8 km", "10 km")


def retrieved(signal, **options):
    return signal.lidar.raman_aerosol(**PAIR | {"smoothing": "300 m"} | options)


@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize(
    "case",
    [{}, {"zenith": 40}, {"overlap": rising}, {"step": 60.0}],
    ids=["ideal", "tilted", "overlap", "coarse"],
)
def test_layers_without_noise(wavelength, case):
    result = retrieved(counts(HAZE, SMOKE, wavelength=wavelength, sky=50, **case))
    for (low, high), extinction, ratio in (((1.75, 2), 200e-6, 40), ((4.1, 5), 100e-6, 70)):
        inside = between(result, low, high)
        truth = {"extinction": extinction, "backscatter": extinction / ratio, "lidar_ratio": ratio}
        misses = [abs(inside[f"aerosol_{k}"] / v - 1).max(skipna=False) for k, v in truth.items()]
        print(f"{low}-{high} km: within {max(misses).item():.2%}")
        assert max(misses) < 0.01
        assert not inside.quality_flag.any()
    assert result.aod == pytest.approx(AOD, abs=0.01)
    assert between(result.aerosol_lidar_ratio, 6, 9).isnull().all()
    assert not between(result.quality_flag, 1.8, 12).any()


@pytest.mark.parametrize(
    ("smoothing", "prepared"),
    [
        ("300 m", lambda raw: raw),
        ({"1 km": "150 m", "6 km": "600 m"}, lambda raw: raw),
        ("450 m", lambda raw: raw.lidar.subtract_background().lidar.smooth("150 m")),
    ],
)
def test_stated_noise_is_the_scatter(smoothing, prepared):
    draws = forward.drawn(counts(HAZE, SMOKE, level=1e6, sky=300, step=30.0), 400)
    result = retrieved(prepared(draws), smoothing=smoothing, reference=CLEAN)
    inside = xr.concat(
        [between(result, 1.3, 2), between(result, 4.2, 4.9)], "altitude", data_vars="minimal"
    )
    for name in ("aerosol_extinction", "aerosol_backscatter", "aerosol_lidar_ratio"):
        ratio = (
            inside[name].std("time") / inside[f"{name}_uncertainty_random"].mean("time")
        ).mean()
        print(f"{name}: {ratio.item():.2f}")
        assert 0.9 < ratio < 1.1
    assert not inside.quality_flag.any()
    assert result.aod.std() == pytest.approx(result.aod_uncertainty_random.mean().item(), rel=0.15)
    means = result.lidar.integrate("night", altitude="600 m")
    assert not between(means.quality_flag, 1.5, 8).any()


def test_a_weak_signal_has_no_bias():
    draws = forward.drawn(counts(HAZE, SMOKE, level=3e3, sky=20, step=30.0), 2000)
    inside = between(retrieved(draws, smoothing="900 m", reference=CLEAN), 4.4, 4.7)
    assert inside.aerosol_extinction.notnull().all()
    assert inside.aerosol_extinction.mean() == pytest.approx(100e-6, abs=6e-6)


def test_the_stated_resolution_is_that_of_a_thin_layer():
    thin = (slab(0.002, 3e3, 10, edge=2), 50, 1)
    result = retrieved(counts(thin, step=7.5), smoothing={"1 km": "200 m", "5 km": "800 m"})
    for name in ("aerosol_extinction", "aerosol_backscatter"):
        bump = between(result[name], 3, 4.6)
        width = (bump > bump.max() / 2).sum() * 7.5
        assert width == pytest.approx(
            result.vertical_resolution.interp(altitude=3805).item(), abs=15
        )


@pytest.mark.parametrize(
    "overlap", [rising, lambda r: 1 - np.exp(-((r / 400) ** 2)), lambda r: 1 - np.exp(-r / 250)]
)
def test_incomplete_overlap_is_flagged_or_within_the_uncertainty(overlap):
    result = between(retrieved(counts((slab(0.7, -500, 3.5e3), 40, 1), overlap=overlap)), 0, 3.5)
    good = result.where(result.quality_flag == 0, drop=True)
    assert good.altitude.min() < 2.7e3
    assert (abs(good.aerosol_extinction - 200e-6) < 3 * good.aerosol_extinction_uncertainty).all()
    assert (between(result.quality_flag, 1.02, 1.2) & Flag.INCOMPLETE_OVERLAP).all()


def test_a_wrong_exponent_and_a_model_are_within_the_uncertainty():
    result = retrieved(counts((HAZE[0], 40, 1.8)), ref="ussa76", reference=CLEAN)
    inside = between(result, 1.2, 2)
    assert (abs(inside.aerosol_extinction - 200e-6) > 4e-6).all()
    assert (
        abs(inside.aerosol_extinction - 200e-6) < 2 * inside.aerosol_extinction_uncertainty
    ).all()
    assert abs(result.aod - 0.3) < 2 * result.aod_uncertainty


def test_cloud_is_flagged_and_counted_apart():
    cirrus = (slab(0.3, 9e3, 1.5e3), 22, 0)
    result = retrieved(counts(HAZE, cirrus, level=1e8))
    inside = between(result, 10.1, 11)
    assert (inside.quality_flag == Flag.CLOUD).all()
    np.testing.assert_allclose(inside.aerosol_lidar_ratio, 22, rtol=0.02)
    assert result.aod == pytest.approx(0.3, abs=0.01)
    assert result.cloud_optical_depth == pytest.approx(0.3, abs=0.01)
    above = retrieved(counts(HAZE, cirrus, level=1e8), reference=("13 km", "15 km"))
    assert above.aod == pytest.approx(0.3, abs=0.01)
    np.testing.assert_allclose(between(above.aerosol_backscatter, 1.3, 2), 5e-6, rtol=0.01)


def test_a_clouds_depth_rests_on_the_clear_air_around_it():
    draws = forward.drawn(counts(HAZE, (slab(0.2, 8e3, 1e3), 22, 0), level=1e5, step=30.0), 100)
    result = retrieved(draws, smoothing="150 m", reference=("4 km", "6 km"))
    depth = result.cloud_optical_depth
    assert depth.mean() == pytest.approx(0.2, abs=0.005)
    assert depth.std() < 0.012
    assert 0.75 < depth.std() / result.cloud_optical_depth_uncertainty.mean() < 1.25


def test_haze_in_a_cloud_is_within_the_uncertainty():
    result = retrieved(counts(HAZE, (slab(0.4, 1.2e3, 200, edge=10), 18, 0)))
    assert 0.02 < abs(result.cloud_optical_depth - 0.4) < 2 * result.cloud_optical_depth_uncertainty
    assert abs(result.aod - 0.3) < 2 * result.aod_uncertainty


@pytest.mark.parametrize(("ratio", "is_cloud"), [(70, False), (18, True)])
def test_the_lidar_ratio_tells_dense_smoke_from_cloud(ratio, is_cloud):
    layer = (slab(0.009 * ratio, 3e3, 400, edge=10), ratio, 0 if is_cloud else 1)
    signal = counts(HAZE, layer, wavelength=532)
    assert signal.sel(channel="e").lidar.cloud_mask(ref=AIR).cloud_base.notnull().any()
    result = retrieved(signal)
    assert bool(result.column_flag & Flag.CLOUD) == is_cloud
    assert result.aod == pytest.approx(0.3 if is_cloud else 0.93, abs=0.01)
    np.testing.assert_allclose(between(result.aerosol_backscatter, 1.3, 2), 5e-6, rtol=0.01)


@pytest.mark.parametrize(("reference", "in_haze"), [(("3 km", "5 km"), True), (CLEAN, False)])
def test_a_reference_in_even_haze_is_flagged(reference, in_haze):
    mean = counts((slab(0.26, -500, 6.5e3), 50, 1), wavelength=532, level=1e4, sky=100, step=30.0)
    result = retrieved(forward.drawn(mean, 40), reference=reference)
    assert (result.reference_valid != in_haze).all()


def test_a_column_whose_lowest_air_is_unseen_is_flagged():
    signal = counts(HAZE, SMOKE, level=1e5, overlap=lambda r: 1 - np.exp(-((r / 120) ** 3)))
    assert retrieved(signal).column_flag == 0
    assert retrieved(signal.sel(altitude=slice(2.8e3, None))).column_flag & Flag.INCOMPLETE_OVERLAP


def test_an_overlap_that_dense_haze_hides_is_flagged():
    signal = counts((slab(1.5, -500, 3e3), 60, 1), overlap=lambda r: 1 - np.exp(-r / 500))
    result = between(retrieved(signal), 0, 3)
    good = result.where(result.quality_flag == 0, drop=True)
    assert good.altitude.size
    assert (abs(good.aerosol_extinction - 500e-6) < 3 * good.aerosol_extinction_uncertainty).all()


def test_an_elastic_overlap_that_lags_is_flagged():
    signal = counts(HAZE, overlap=lambda r: np.array([slow(r), slow(3 * r)]))
    result = between(retrieved(signal), 0, 2.2)
    assert (result.quality_flag != 0).all()
    assert result.column_flag & Flag.INCOMPLETE_OVERLAP
    assert (
        between(signal.lidar.overlap_function(**PAIR).quality_flag, 1, 2) & Flag.IMPLAUSIBLE
    ).all()


def test_a_rotational_lines_drift_is_not_taken_for_overlap():
    signal = counts(wavelength=532, overlap=rising)
    signal = signal.assign_coords(wavelength=("channel", [532, 530.2], {"units": "nm"}))
    elastic = signal.sel(channel="e").values
    signal.values[1] = elastic * np.exp(1.6e-5 * np.minimum(signal.range.values, 10e3))
    assert retrieved(signal).full_overlap < 2e3


def test_extinction_with_no_backscatter_is_implausible():
    result = retrieved(counts(HAZE, (slab(0.2, 3e3, 1e3), 2000, 1)), reference=CLEAN)
    assert (between(result.quality_flag, 4.1, 4.5) & Flag.IMPLAUSIBLE).all()


def test_daylight_gives_nan_and_a_flag():
    result = retrieved(forward.drawn(counts(HAZE, level=1e3, sky=3e6), 20))
    assert between(result.aerosol_extinction, 2.5, 40).isnull().all()
    assert (between(result.quality_flag, 2.5, 40) & Flag.NO_SIGNAL).all()
    assert result.aod.isnull().all()
    assert (result.column_flag & Flag.NO_SIGNAL).all()


@pytest.mark.parametrize("start", ["gate", "cut"])
def test_a_signal_that_starts_high_gives_the_stratosphere(start):
    mean = counts((slab(0.01, 19e3, 5e3), 50, 1), level=1e9, sky=20, step=150.0)
    is_open = mean.altitude > 12e3
    mean = mean.where(is_open, 20) if start == "gate" else mean.isel(altitude=is_open)
    result = retrieved(forward.drawn(mean, 150), smoothing="900 m", reference=("28 km", "32 km"))
    inside = between(result, 21, 23.5)
    assert inside.backscatter_ratio.notnull().all()
    assert inside.aerosol_backscatter.mean() == pytest.approx(2e-6 / 50, rel=0.02)
    assert not (inside.quality_flag & Flag.INCOMPLETE_OVERLAP).any()
    assert between(result.aerosol_extinction, 0, 11).isnull().all()
    assert (result.column_flag & Flag.INCOMPLETE_OVERLAP).all()


def test_the_noise_of_a_long_record_does_not_pass_for_signal():
    mean = forward.expected_counts(level=1e5)
    shut = (0 * mean + 20).assign_coords(wavelength=((), 607.4, {"units": "nm"}))
    draws = forward.drawn(forward.as_channels(e=mean, n=shut), 20)
    result = between(retrieved(draws, smoothing="1.5 km"), 2, 100)
    assert result.aerosol_extinction.isnull().all()
    assert (result.quality_flag & Flag.NO_SIGNAL).all()


def test_the_backscatter_is_kept_where_the_overlap_is_never_complete():
    draws = forward.drawn(counts(HAZE, level=1e5, sky=300, step=60.0), 20)
    inside = between(retrieved(draws, reference=CLEAN, full_overlap="25 km"), 3, 6)
    assert (inside.quality_flag & Flag.INCOMPLETE_OVERLAP).all()
    assert inside.backscatter_ratio.mean(skipna=False) == pytest.approx(1, abs=0.02)


def test_range_corrected_and_separate_signals_give_the_same():
    raw = counts(HAZE, SMOKE, sky=50)
    expected = retrieved(raw)
    apart = raw.sel(channel="e").lidar.raman_aerosol(
        raman=raw.sel(channel="n"), smoothing=300, ref=AIR, ozone=None
    )
    corrected = retrieved(raw.lidar.subtract_background(ref=AIR).lidar.range_corrected())
    for result in (apart, corrected):
        for name in ("aerosol_extinction", "aerosol_backscatter_uncertainty"):
            np.testing.assert_allclose(result[name], expected[name], rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("lines", [(386.7, 355), (355, 607.4), (355, 408), (355, 355), (532, 353)])
def test_unfit_channels_are_refused(lines):
    signal = counts(HAZE).assign_coords(wavelength=("channel", np.array(lines), {"units": "nm"}))
    with pytest.raises(LidarError, match="nitrogen or rotational"):
        retrieved(signal)


def slow(r):
    return 1 - np.exp(-((r / 900) ** 2))


def test_overlap_function_serves_fernald():
    found = counts((HAZE[0], 50, 1), overlap=slow).lidar.overlap_function(**PAIR)
    near = between(found, 1.1, 8)
    np.testing.assert_allclose(near.overlap, slow(near.range), atol=0.005)
    other_night = counts((slab(0.3, -500, 3e3), 50, 1), overlap=slow, step=30.0).sel(channel="e")
    result = other_night.lidar.fernald(50, overlap=found, ref=AIR, ozone=None)
    assert result.aod == pytest.approx(0.25, abs=0.01)


def test_stated_noise_of_the_overlap_is_the_scatter():
    draws = forward.drawn(counts(HAZE, overlap=slow, level=1e5, sky=20, step=30.0), 300)
    near = between(draws.lidar.overlap_function(**PAIR, reference=CLEAN), 1.2, 5)
    assert (
        0.9 < (near.overlap.std("time") / near.overlap_uncertainty_random.mean("time")).mean() < 1.1
    )
    assert not near.quality_flag.any()


def test_overlap_of_a_wrong_lidar_ratio_is_within_its_uncertainty():
    near = between(counts(HAZE, overlap=slow).lidar.overlap_function(**PAIR), 1.1, 2)
    assert (abs(near.overlap - slow(near.range)) < 1.5 * near.overlap_uncertainty).all()


@pytest.mark.parametrize(("elastic", "raman"), [("355_1", "387_1"), ("532_1", "608_1")])
def test_earlinet_raman_exercise(real_data, elastic, raman):
    folder = real_data / "raman-aerosol/earlinet"
    signals = xr.load_dataset(folder / "earlinet_data.nc").phy.sel(channel=[elastic, raman])
    truth = xr.load_dataset(folder / "earlinet_solution.nc").sel(channel=elastic)
    _, z, pressure, celsius = np.loadtxt(folder / "earlinet_pres_temp.txt", skiprows=1).T
    density = 100 * pressure / (forward.GAS_CONSTANT * (celsius + 273.15))
    air = xr.Dataset({"air_density": ("altitude", density, {"units": "kg m-3"})}, {"altitude": z})
    lines = ("channel", [int(elastic[:3]), int(raman[:3])], {"units": "nm"})
    summed = (
        signals.sum("time")
        .rename(rangebin="range")
        .rename("counts")
        .assign_coords(wavelength=lines)
    )
    result = summed.lidar.assign_instrument(station_altitude=0).lidar.raman_aerosol(
        elastic, raman=raman, smoothing="315 m", reference=("8 km", "12 km"), ref=air, ozone=None
    )
    truth = truth.rename(rangebin="altitude")
    for layer, limits in (((0.5, 1.4), (0.06, 0.1, 0.1)), ((3, 4.4), (0.2, 0.2, 0.2))):
        ours, theirs = between(result, *layer).mean(), between(truth, *layer).mean()
        ratios = [(ours[f"aerosol_{k}"] / theirs[k]).item() for k in ("extinction", "backscatter")]
        ratios += [ratios[0] / ratios[1]]
        print(f"{layer} km:", *(f"{ratio - 1:+.0%}" for ratio in ratios))
        assert (abs(np.array(ratios) - 1) < limits).all()


def test_hohenpeissenberg_against_the_networks_product(real_data):
    folder = real_data / "raman-aerosol/hohenpeissenberg"
    signals = xlidar.open_raw(next(folder.glob("*0000378*"))).compute()
    with xr.open_datatree(next(folder.glob("*ELDAmwl*"))) as tree:
        product = tree["lowres_products"].to_dataset().sel(wavelength=355).load()
        windows = tree["meta_data/backscatter_355"].calibration_range.values
    for hour, window in enumerate(windows):
        result = signals.isel(time=hour).lidar.raman_aerosol(
            "oh000",
            raman="oh001",
            smoothing="450 m",
            reference=tuple(window),
            backscatter_ratio=1.23,
        )
        theirs = product.isel(time=hour).swap_dims(level="altitude")
        ours, theirs = between(result, 2, 3.5), between(theirs, 2, 3.5)
        extinction, backscatter = (
            (ours[f"aerosol_{k}"].mean() / theirs[k].mean()).item() - 1
            for k in ("extinction", "backscatter")
        )
        print(f"extinction {extinction:+.1%}, backscatter {backscatter:+.0%}")
        assert abs(extinction) < 0.05


def test_manaus_cirrus_and_overlap(real_data):
    raw = xlidar.open_raw(real_data / "licel/manaus-night").compute()
    night = raw.lidar.correct_dead_time(raw.lidar.estimate_dead_time(low="BT0", high="BC0"))
    night = night.lidar.integrate("night", altitude="60 m").lidar.subtract_background()
    elastic, nitrogen = (night.lidar.glue(low=f"BT{i}", high=f"BC{i}") for i in (0, 1))
    result = elastic.lidar.raman_aerosol(raman=nitrogen, smoothing="600 m").squeeze("time")
    cirrus = result.where(result.quality_flag & Flag.CLOUD).mean()
    ratio = cirrus.aerosol_extinction / cirrus.aerosol_backscatter
    overlap = elastic.lidar.overlap_function(raman=nitrogen)
    corrected = elastic.lidar.fernald("50 sr", overlap=overlap)
    plain = elastic.lidar.fernald("50 sr")
    depth, error = result.cloud_optical_depth.item(), result.cloud_optical_depth_uncertainty.item()
    print(f"cirrus {depth:.3f} +- {error:.3f} at {ratio.item():.1f} sr")
    for name, one in (("Raman", result), ("fernald", plain), ("with the overlap", corrected)):
        flag = Flag(one.column_flag.item()).name
        print(f"{name}: aod {one.aod.item():.3f} +- {one.aod_uncertainty.item():.3f}, {flag}")
    assert corrected.aod > 2 * corrected.aod_uncertainty
    assert result.cloud_optical_depth == pytest.approx(0.157, abs=0.03)
    assert 10 < ratio < 35
