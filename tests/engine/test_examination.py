"""The examination of a step's input stays silent on sound data, and fires on the rest."""

import numpy as np
import pytest
import xarray as xr

import xlidar
from tests import forward, real
from tests.xarray_operations import attempted
from xlidar import Flag, simulate
from xlidar.engine.examination import examined
from xlidar.engine.operation import standardize
from xlidar.model.variables import LEVEL, OVERLAP

MEAN = forward.expected_counts(level=2e4).assign_coords(shots=50_000)
COUNTS = forward.drawn(MEAN, 24, minutes=10)


def alarms(data):
    """The share of the profiles that a next step would flag, as they are and once masked."""
    found = [examined(standardize(one)) for one in (data, data.where(data.altitude > -1e3))]
    return max(float((one[LEVEL].notnull() | (one[OVERLAP] > 1)).mean()) for one in found)


def conditioned(raw):
    step = float(np.diff(raw.altitude)[0])
    signal = raw.lidar.subtract_background()
    return [
        raw,
        signal,
        raw.lidar.integrate(altitude=3 * step),
        raw.lidar.smooth(7 * step),
        signal.lidar.smooth(11 * step, kernel="hann"),
        signal.lidar.regrid(0.7 * step),
    ]


@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"night_length": "3 min", "nights": 200},
        {"night_length": "1 h", "nights": 30, "signal": 30},
        {"night_length": "1 h", "nights": 30, "analog": True},
        {"night_length": "1 h", "nights": 30, "waves": [simulate.Wave(0.03, "2 km", "30 min")]},
        {"night_length": "1 h", "noise": False, "waves": [simulate.Wave(0.02, "4 km", "2 h")]},
    ],
    ids=["single", "weak", "analog", "waves", "noise-free"],
)
def test_simulated_data_rarely_raise_an_alarm(options):
    options = dict(options)
    is_analog = options.pop("analog", False)
    raw = simulate.rayleigh(bin_width="300 m", bins=500, lazy=False, **options)[["counts"]]
    if is_analog:  # an offset and a gain, and electronic noise that the amplifier has smoothed
        hiss = np.random.default_rng(0).normal(0, 30, raw.counts.shape)
        raw = raw * 0.3 + 2000 + hiss + np.roll(hiss, 1, axis=-1)
        raw = raw.lidar.assign_instrument(detection="analog")
    counts = conditioned(raw)
    shares = [alarms(data) for data in counts + [one.lidar.temperature() for one in counts[::3]]]
    print(f"at most {max(shares):.2%} of {raw.sizes['time']} profiles")
    assert max(shares) < 0.01


@pytest.mark.parametrize(
    "folder", ["licel/manaus-night", "licel/sirta-ipral", "licel/ccny", "stations/saopaulo"]
)
@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
def test_real_aerosol_stations_raise_none(real_data, folder):
    """Their counters are far quieter than Poisson by day, and their amplifiers smooth the noise."""
    raw = xlidar.open_raw(real_data / folder, zenith_angle=0)
    raw = raw.isel(time=slice(12), channel=slice(6), altitude=slice(4000)).compute()
    corrected = raw.lidar.correct_dead_time("4 ns")
    assert not any(
        map(alarms, [*conditioned(raw), corrected, corrected.lidar.fernald(50, ozone=None)])
    )


def test_real_rayleigh_nights_raise_none(real_data):
    raw = real.gadanki(real_data)
    counts = conditioned(raw)
    assert not any(map(alarms, counts + [one.lidar.temperature() for one in counts[::3]]))
    for data in (real.coral(real_data), real.poker_flat(real_data, "density")):
        assert attempted(data.lidar.gw_energy)[1] == []


def test_gadanki_summed_by_xarray_agrees_and_is_told(real_data):
    raw = real.gadanki(real_data).sel(channel="R").isel(time=slice(40, 88))

    def chain(counts):
        kelvin = counts.lidar.correct_dead_time("13.3 ns", model="paralyzable").lidar.temperature()
        waves = kelvin.lidar.gw_energy(("35 km", "55 km"))
        return forward.between(kelvin.air_temperature, 30, 50).mean("time"), waves

    ours, our_waves = chain(raw.lidar.integrate("12 min"))
    coarse = raw.coarsen(time=3).sum()
    with pytest.warns(xlidar.LidarWarning, match=r"integrate\(\).*assign_instrument\(shots="):
        theirs, their_waves = chain(coarse)
    energies = [float(one.mean_potential_energy.item()) for one in (our_waves, their_waves)]
    print(f"{abs(ours - theirs).max():.2f} K; {energies[0]:.1f} and {energies[1]:.1f} J/kg")
    assert abs(ours - theirs).max() < 0.5
    assert abs(energies[0] - energies[1]) < 2 * our_waves.mean_potential_energy_uncertainty
    assert (their_waves.quality_flag & Flag.RESAMPLED.value).any()
    restated, waves = chain(coarse.lidar.assign_instrument(shots=15_000))
    np.testing.assert_allclose(restated, theirs)
    assert not (waves.quality_flag & Flag.RESAMPLED.value).any()


def dead_time(data):
    return attempted(lambda: data.lidar.correct_dead_time("8 ns"))


@pytest.mark.parametrize("lazy", [False, True])
def test_shots_that_the_user_has_put_right_are_taken(lazy):
    raw = COUNTS.lidar.assign_instrument()
    expected = raw.lidar.integrate("30 min").lidar.correct_dead_time("8 ns").counts
    coarse = (raw.chunk() if lazy else raw).coarsen(time=3).sum()
    for mended in (
        coarse.lidar.assign_instrument(shots=150_000),
        coarse.assign_coords(shots=coarse.shots * 3),
    ):
        result, told = dead_time(mended)
        assert not told
        np.testing.assert_allclose(result.counts, expected)


def test_stale_shots_are_remembered_through_steps_that_do_not_use_them():
    coarse = COUNTS.lidar.assign_instrument().coarsen(time=3).sum()
    for between in (coarse.lidar.despike(), coarse.lidar.assign_instrument(latitude=20)):
        assert "RESAMPLED" in dead_time(between)[1]


def test_dropped_shots_are_refused_but_still_show_a_high_count_rate():
    raw = COUNTS.lidar.assign_instrument(shots=np.full(24, 5000))
    summed = raw.resample(time="30min").sum()
    assert "xarray has dropped" in dead_time(summed)[1][0]
    flags = [
        d.lidar.subtract_background().quality_flag for d in (summed, raw.lidar.integrate("30 min"))
    ]
    assert (flags[1] & Flag.HIGH_COUNT_RATE.value).any()
    np.testing.assert_array_equal(*flags)


def test_a_sum_of_channels_is_not_the_rate_of_one_counter():
    raw = forward.as_channels(a=COUNTS, b=forward.drawn(MEAN, 24, 1, 10)).lidar.assign_instrument()
    assert "RESAMPLED" in dead_time(raw.sum("channel"))[1]
    assert not dead_time(raw.where(raw.counts >= 0).sel(channel="a", drop=True))[1]


def test_bins_put_on_other_altitudes_are_no_selection():
    raw = COUNTS.lidar.assign_instrument()
    wider = {name: raw[name].copy(data=2 * raw[name].values) for name in ("altitude", "range")}
    result, told = dead_time(raw.assign_coords({k: v.variable for k, v in wider.items()}))
    fresh = COUNTS.assign_coords(altitude=2 * COUNTS.altitude.values, station_altitude=1600.0)
    assert not told
    np.testing.assert_allclose(result.counts, dead_time(fresh)[0].counts)


@pytest.mark.parametrize(("profiles", "window"), [(2, 1), (24, 1), (1, 5)])
def test_means_taken_before_xlidar_saw_the_counts(profiles, window):
    mean = COUNTS[:profiles].mean("time").rolling(altitude=window, center=True).mean()
    result, told = attempted(mean.lidar.subtract_background)
    far = forward.between(result, 110, 155)
    assert "RESAMPLED" in told
    assert far.counts.std() / far.counts_noise.mean() == pytest.approx(1, abs=0.3)


def test_noise_is_restated_once():
    with pytest.warns(xlidar.LidarWarning, match="smooth"):
        first = COUNTS.rolling(altitude=3, center=True).mean().lidar.subtract_background()
    second = first.lidar.range_corrected()
    xr.testing.assert_allclose(
        second.range_corrected_signal_noise, first.counts_noise * first["range"] ** 2
    )


def test_values_filled_in_are_flagged():
    kelvin = COUNTS.lidar.temperature()
    assert "RESAMPLED" in attempted(lambda: kelvin.fillna(0).lidar.climatology("all"))[1]


def test_a_trend_of_layer_means_needs_no_noise():
    nights = np.datetime64("2011-01-05") + 30 * np.arange(30)
    raw = simulate.rayleigh(nights=nights, night_length="3 min", bin_width="1 km", lazy=False)
    layer = forward.between(raw[["counts"]].lidar.temperature(), 44, 50).mean("altitude")
    assert attempted(layer.lidar.trend)[1] == []
    assert "RESAMPLED" in attempted(layer.lidar.climatology)[1]


def test_the_advice_after_a_running_sum_gives_the_right_rate():
    raw = COUNTS.lidar.assign_instrument()
    rolled = raw.rolling(time=3).sum().isel(time=slice(2, None))
    expected = raw.lidar.integrate("30 min", step="10 min").lidar.correct_dead_time("8 ns").counts
    theirs = COUNTS.rolling(time=3).sum()[2:].assign_coords(shots=150_000)
    for data, is_told in (
        (rolled, True),
        (rolled.lidar.assign_instrument(shots=150_000), False),
        (theirs, True),
        (theirs.assign_coords(window_length=np.timedelta64(30, "m")), False),
    ):
        result, told = dead_time(data)
        assert bool(told) == is_told
        np.testing.assert_allclose(result.counts, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_result_merges_with_the_input_whose_clock_or_bins_were_changed(lazy):
    raw = COUNTS.lidar.assign_instrument().isel(altitude=slice(None, None, 2))
    raw = (raw.chunk() if lazy else raw).assign_coords(
        time=raw.time.values + np.timedelta64(5, "h")
    )
    kelvin = raw.lidar.temperature()
    both = xr.Dataset({"signal": raw.counts, "kelvin": kelvin.air_temperature})
    assert not attempted(kelvin.where(both.signal > 10).lidar.gw_energy)[1]
    assert not attempted(lambda: raw.merge(kelvin, compat="equals").lidar.integrate("1 h"))[1]


def test_nights_that_were_smoothed_differently_do_not_share_a_correlation():
    kelvin = COUNTS.lidar.temperature()
    parts = [kelvin.isel(time=slice(i, i + 12)).lidar.smooth(w) for i, w in ((0, 900), (12, 2700))]
    joined = xr.concat(parts, "time", data_vars="all", coords="different", compat="equals")
    assert "RESAMPLED" in attempted(lambda: joined.lidar.integrate(altitude="3 km"))[1]


def test_counts_come_back_from_a_table():
    raw = COUNTS[:3].lidar.assign_instrument()
    back = raw.to_dataframe().to_xarray().lidar.temperature()
    np.testing.assert_allclose(back.air_temperature, raw.lidar.temperature().air_temperature)


def test_one_uncertainty_alone_is_warned_of():
    part = COUNTS.lidar.temperature()[["air_temperature", "air_temperature_uncertainty"]]
    with pytest.warns(xlidar.LidarWarning, match="only some of its uncertainties"):
        part.lidar.integrate("night")
