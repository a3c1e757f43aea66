import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xlidar import LidarError
from xlidar.atmosphere.model import atmosphere
from xlidar.engine.operation import standardize
from xlidar.model.nights import in_nights
from xlidar.simulate import Wave, rayleigh

GAS_CONSTANT = 8.314462618 / 28.9644e-3
# WGS 84 at the equator, with the radius that gives its free-air gradient.
GRAVITY, RADIUS = 9.7803253, 2 * 9.7803253 / 3.0877e-6
ISOTHERMAL = xr.DataArray(
    [240.0, 240.0], {"altitude": [0.0, 1e5]}, name="air_temperature", attrs={"units": "K"}
)


def clean(preset="gong2023", **changes):
    settings = {"atmosphere": "ussa76", "noise": False, "night_length": "1 h", "background": 0}
    return rayleigh(preset, **settings | {"sodium": False, "latitude": 0} | changes)


@pytest.mark.parametrize("zenith", [0, 30])
def test_isothermal_air_follows_the_barometric_law(zenith):
    data = clean(
        atmosphere=ISOTHERMAL,
        ozone=None,
        extinction=False,
        station_altitude="800 m",
        zenith_angle=zenith,
        bin_width="300 m",
        signal=1000,
    ).isel(time=0)
    z = data.altitude.values
    assert_allclose(z, 800 + (np.arange(400) + 0.5) * 300 * np.cos(np.radians(zenith)))
    potential = GRAVITY * RADIUS**2 * (1 / (RADIUS + 40e3) - 1 / (RADIUS + z))
    relative = np.exp(-potential / (GAS_CONSTANT * 240))
    assert_allclose(data.true_density, 3.9957e-3 * relative, rtol=3e-5)
    assert_allclose(data.counts, (z > 20e3) * 1000 * relative * (39200 / (z - 800)) ** 2, rtol=3e-5)


def test_extinction_follows_the_mass_along_the_beam():
    setup = {"wavelength": "355 nm", "zenith_angle": 60, "ozone": None, "bins": 1600}
    dimmed, clear = (
        clean(extinction=on, **setup).isel(time=0).sel(altitude=slice(25e3, 70e3))
        for on in (True, False)
    )
    ratio = (dimmed.counts / clear.counts).values
    column = dimmed.true_density.integrate("range") / 4.80965e-26
    assert_allclose(np.log(ratio[0] / ratio[-1]), 2 * 2.759e-30 * column, rtol=3e-4)


def test_a_uniform_ozone_layer_absorbs_by_beers_law():
    ozone = xr.DataArray([1e12, 1e12], {"altitude": [0.0, 1e5]}, attrs={"units": "cm-3"})
    ratio = (clean(ozone=ozone).counts / clean(ozone=None).counts)[0, 250:900]
    assert_allclose(ratio, np.exp(-2 * 4.471e-25 * 1e18 * (ratio.altitude - 40e3)), rtol=1e-9)


@pytest.mark.parametrize(("direction", "sign"), [("down", 1), ("up", -1)])
def test_a_wave_is_the_cosine_asked_for(direction, sign):
    data = clean(waves=[Wave("2 %", "5 km", "2 h", direction, 90)], start="2011-07-03T13:00")
    hours = (data.time - np.datetime64("2011-07-03T13:00")) / np.timedelta64(1, "h")
    expected = -0.02 * np.sin(2 * np.pi * (sign * hours / 2 + data.altitude / 5e3))
    assert_allclose(
        data.true_temperature / clean().true_temperature.values - 1, expected, atol=1e-9
    )


def test_a_wave_keeps_to_its_extent_and_grows():
    wave = Wave(
        0.01, "1 km", None, time_span=("1 h", "3 h"), altitude_extent=(3e4, 1e5), growth="14 km"
    )
    field = wave.perturbation(3600 * np.array([0.5, 1, 2, 3.5]), 1e3 * np.array([20, 40, 54, 90]))
    assert_allclose(field, np.outer([0, 0.5, 1, 0], [0, 0.01, 0.01 * np.e, 0.1]), atol=1e-12)


def test_waves_are_hydrostatic_with_a_small_pressure_perturbation():
    waves = [Wave("2 %", "5.1 km", "1 h"), Wave("1 %", "7.8 km", "2 h", "up")]
    data, calm = (clean(waves=w, atmosphere=ISOTHERMAL) for w in (waves, []))
    pressure = GAS_CONSTANT * data.true_density * data.true_temperature
    slope = np.log(pressure).differentiate("altitude", edge_order=2)
    gravity = GRAVITY * (RADIUS / (RADIUS + data.altitude)) ** 2
    assert_allclose(-gravity / (GAS_CONSTANT * slope).T, data.true_temperature.T, atol=0.06)
    # Linear theory gives each wave a pressure amplitude of A / (m H).
    linear = (0.02 * 5.1 + 0.01 * 7.8) / (2 * np.pi * 7.1)
    change = pressure / (GAS_CONSTANT * calm.true_density * 240) - 1
    assert np.abs(change.sel(altitude=slice(25e3, 70e3))).max() < 1.3 * linear


def test_truth_is_the_model_plus_the_trend():
    data = rayleigh(nights=["2001-01-10", "2021-01-10"], trend=-2, night_length="3 min")
    for index, change in enumerate([0, -4]):
        night = data.isel(time=index).sel(altitude=slice(25e3, 70e3))
        model = atmosphere("msis00", night.altitude.values, night.time.values, 20, 110.3).squeeze()
        assert_allclose(night.true_temperature - model.air_temperature.values, change, atol=0.05)
        if not change:
            assert_allclose(night.true_density, model.air_density, rtol=5e-3)


def test_noise_is_poisson_and_independent_between_nights_and_channels():
    setup = {"atmosphere": "ussa76", "nights": 2, "channels": {"H": 1, "L": 0.1}}
    counts, mean = (rayleigh(noise=noise, **setup).counts for noise in (True, False))
    assert (counts.dtype, mean.dtype) == (np.int32, float)
    assert_allclose(mean.sel(channel="L"), 0.1 * mean.sel(channel="H"))
    score = ((counts - mean) / np.sqrt(mean)).values.reshape(2, 160, 2, -1).swapaxes(1, 2)
    assert abs(score.mean()) < 4 / np.sqrt(score.size)
    assert_allclose(np.cov(score.reshape(4, -1)), np.eye(4), atol=0.015)


@pytest.mark.parametrize("model", ["nonparalyzable", "paralyzable"])
def test_dead_time_matches_a_counter_followed_photon_by_photon(model):
    exposure, load = 100 * 200 / 299792458, 0.4
    photons = load * exposure / 10e-9
    counts = clean(
        signal=0,
        background=photons,
        shots=100,
        dead_time="10 ns",
        dead_time_model=model,
        noise=True,
    ).counts
    gaps = np.random.default_rng(1).exponential(10e-9 / load, 1_000_000)
    arrivals = np.cumsum(gaps)
    if model == "paralyzable":
        counted = arrivals[gaps > 10e-9]
    else:
        counted = [0.0]
        for arrival in arrivals.tolist():
            if arrival - counted[-1] > 10e-9:
                counted.append(arrival)
    # Short windows give enough of them to measure the scatter.
    windows = np.bincount((np.array(counted) * 20 / exposure).astype(int))[:-1]
    assert_allclose(counts.mean(), 20 * windows.mean(), rtol=4e-3)
    assert_allclose(counts.var(), 20 * windows.var(), rtol=0.06)


def test_lazy_equals_eager_and_a_night_does_not_depend_on_the_others():
    def waves(index, date):
        return [Wave(0.001 * date.day, 6e3, 7200)]

    setup = {"waves": waves, "channels": dict.fromkeys("ABCD", 1), "start": "2011-07-03"}
    lazy, eager = rayleigh(nights=3, **setup), rayleigh(nights=3, lazy=False, **setup)
    assert lazy.counts.chunks == ((320, 160), (4,), (1200,))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), eager)
    alone = rayleigh(nights=["2011-07-05"], **setup)
    xr.testing.assert_equal(alone, eager.isel(time=slice(320, None)))
    assert (rayleigh(nights=["2011-07-05"], seed=1, **setup).counts != alone.counts).mean() > 0.5


@pytest.mark.parametrize("longitude", [-147.5, 0, 110.3, 350])
@pytest.mark.parametrize("start", ["2020-02-28", "2020-02-28T23:00Z"])
def test_result_is_in_the_data_model(longitude, start):
    dates = np.array(["2020-02-28", "2020-03-05"], "datetime64[ns]")
    data = clean(longitude=longitude, start=start, nights=dates, interval="100.0003 s")
    xr.testing.assert_identical(standardize(data), data)
    assert (in_nights(data, "")[1].dates == dates).all()
    assert (data.time.values.astype("datetime64[ms]") == data.time.values).all()


@pytest.mark.parametrize(
    ("preset", "summed", "snr", "km"),
    [
        ("gong2023", 15, 245 / 5, (60, 63)),
        ("chen2015", 1, 5, (60, 64)),
        ("deng2017", 1, 15, (40, 45)),
    ],
)
def test_presets_reach_as_high_as_their_instruments(preset, summed, snr, km):
    total = rayleigh(preset, noise=False).counts[0].sel(altitude=slice(30e3, None)) * summed
    ratio = (total - total[-1]) / np.sqrt(total)
    assert km[0] < ratio.altitude[np.argmax(ratio.values < snr)] / 1e3 < km[1]


def test_sodium_echoes_only_from_its_layer_at_589_nm():
    layer = (clean(sodium=None).counts - clean().counts)[0]
    assert_allclose(layer.altitude[layer > 0][[0, -1]], [80e3, 110e3], atol=200)
    assert clean("chen2015", sodium=None).counts.equals(clean("chen2015").counts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "gong"}, "gong2023"),
        ({"wavelength": 532}, "532 nm"),
        ({"wavelength": "450 nm"}, "ozone=None"),
        ({"dead_time": 4}, "4 ns"),
        ({"dead_time": {"A": "4 ns"}}, "each channel"),
        ({"bins": 2.5}, "whole number"),
        ({"nights": 0}, "whole number"),
        ({"nights": ["2011-07-03", "2011-07-03"]}, "once"),
        ({"night_length": 8}, "8 h"),
        ({"gate_altitude": "0 m", "lazy": True}, "32-bit"),
        ({"atmosphere": "msis", "lazy": True}, "msis00"),
        ({"atmosphere": ISOTHERMAL.expand_dims(station=2)}, "one profile"),
        ({"waves": [Wave(0.6, 5e3, 3600)] * 2}, "positive"),
        ({"waves": [(0.01, 5e3, 3600)]}, "Wave"),
        ({"channels": ["A"]}, "gains"),
    ],
)
def test_bad_arguments_name_the_fix(arguments, message):
    with pytest.raises(LidarError, match=message):
        rayleigh(**arguments)
