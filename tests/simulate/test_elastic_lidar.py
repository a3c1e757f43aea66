import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xlidar import LidarError
from xlidar.simulate import Layer, elastic

SHAPES = [
    Layer(0.3, 40),
    Layer(0.3, 40, "mixed", depth=1200),
    Layer(0.3, 40, "gaussian", altitude=4000),
    Layer(0.3, 40, "gaussian", altitude=300),
    Layer(0.3, 40, "slab", altitude=9000, depth=600),
    Layer(0.3, 40, "slab", altitude=300, depth=1200),
]


def clean(**changes):
    ideal = {"atmosphere": "ussa76", "noise": False, "background": 0, "overlap": False}
    ideal |= {"detection": "photon", "ozone": None, "layers": [], "station_altitude": 0}
    return elastic(**ideal | changes).isel(time=0)


def test_clean_air_follows_the_lidar_equation():
    # The tables hold for standard gravity, which is that of 45.5 degrees.
    data = clean(lidar_constant=1e15, pulse_energy="50 mJ", shots=100, latitude=45.5)
    data = data.interp(altitude=[5e3, 10e3, 20e3])
    # The 1976 standard's tables, and a cross-section of 5.16e-31 m2 at 532 nm.
    number = np.array([1.5312e25, 8.5976e24, 1.8486e24])
    column = (101325 - np.array([54048, 26500, 5529.3])) / (9.79 * 4.8097e-26)
    echo = 5.16e-31 * number / 8.497 * np.exp(-2 * 5.16e-31 * column)
    assert_allclose(data.counts * data.altitude**2, 100 * 0.05 * 1e15 * echo, rtol=4e-3)


@pytest.mark.parametrize("zenith_angle", [0, 60])
@pytest.mark.parametrize("layer", SHAPES)
def test_a_layer_scatters_and_dims_as_its_truth_says(layer, zenith_angle):
    settings = {"zenith_angle": zenith_angle, "bin_width": 5}
    data, air = clean(layers=layer, **settings), clean(**settings)
    extinction, cosine = data.true_aerosol_extinction, np.cos(np.radians(zenith_angle))
    assert_allclose([extinction.sum() * 5 * cosine, data.true_aod], 0.3, rtol=1e-5)
    assert_allclose(data.true_aerosol_backscatter * 40, extinction)
    molecular = air.true_density / 4.8097e-26 * 5.167e-31 / 8.497
    slant = 5 * (extinction.cumsum() - extinction / 2)
    expected = (1 + extinction / 40 / molecular) * np.exp(-2 * slant)
    assert_allclose(data.counts / air.counts, expected, rtol=1e-3)


def test_depth_means_what_is_documented():
    def at(layer, *altitude):
        return clean(layers=layer, bin_width=5).true_aerosol_extinction.interp(altitude=[*altitude])

    assert_allclose(at(SHAPES[0], 1500), 0.3 / 1500 / np.e, rtol=1e-4)
    assert_allclose(at(SHAPES[1], 1190, 1210), [0.3 / 1200, 0])
    assert_allclose(at(SHAPES[2], 3250, 4750), at(SHAPES[2], 4000).item() / 2, rtol=1e-4)
    assert_allclose(at(SHAPES[4], 8690, 8710, 9290, 9310), [0, 5e-4, 5e-4, 0])


def test_ozone_overlap_and_gate():
    air = clean()
    ozone = xr.DataArray([1e18, 1e18], {"altitude": [0.0, 80e3]})
    depth = -np.log(clean(ozone=ozone).counts / air.counts) / 2
    assert_allclose(depth, 2.8e-25 * 1e18 * air.range, rtol=0.03)
    near = clean(overlap="600 m", gate_altitude="200 m")
    assert_allclose(near.counts / air.counts, near.true_overlap * (air.altitude > 200))
    assert_allclose(near.true_overlap.interp(altitude=[300, 700]), [0.5, 1])


def test_the_analog_constant_is_in_millivolts_and_only_counting_has_dead_time():
    constants = {"analog": 1e13, "photon": 1e15}
    data = clean(detection="both", lidar_constant=constants, dead_time="4 ns")
    photons, analog = clean(lidar_constant=1e15).counts, data.sel(channel="analog")
    millivolts = (analog.counts - 200 * analog.shots) * analog.millivolts_per_count
    assert_allclose(millivolts, photons / 100, rtol=1e-5)
    rate = photons / (5000 * 60 / 299792458)
    assert_allclose(data.counts.sel(channel="photon"), photons / (1 + rate * 4e-9))
    assert_allclose(data.true_lidar_constant, [1e13, 1e15])


def test_the_weak_lidar_drowns_by_day_and_the_strong_one_is_gated():
    data = elastic(night_length="24 h").counts
    echo = elastic(noise=False, background=0, offset=0).counts[0]
    snr = (echo / data.std("time")).rolling(altitude=21, center=True).mean()
    assert snr.sel(altitude=slice(14e3, 17e3)).min() > 30
    assert 25e3 < snr.altitude[snr < 2][0] < 30e3
    strong = elastic("hu2006_l625", noise=False).counts[0]
    assert (strong.sel(altitude=slice(0, 9900)) == 15).all()
    assert strong.sel(altitude=slice(35e3, 40e3)).min() > 100


def test_layers_by_night_are_the_same_lazy_or_eager():
    settings = {"nights": 3, "night_length": "1000 s", "bins": 300, "detection": "both"}
    settings["layers"] = lambda index, date: [Layer(0.1)] * index
    lazy, eager = elastic(**settings, lazy=True), elastic(**settings)
    assert lazy.counts.chunks
    xr.testing.assert_equal(pickle.loads(pickle.dumps(lazy)).compute(), eager)
    assert_allclose(eager.true_aod, [0, 0, 0.1, 0.1, 0.2, 0.2])
    assert not eager.counts.equals(elastic(**settings, seed=1).counts)
    assert elastic(nights=1500).counts.chunks


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Layer(-0.1), "optical_depth"),
        (lambda: Layer(0.1, 0), "lidar_ratio"),
        (lambda: Layer(0.1, depth=0), "depth"),
        (lambda: Layer(0.1, shape="slab"), "altitude"),
        (lambda: Layer(0.1, altitude="3 km"), "altitude"),
        (lambda: elastic(layers=[0.2]), "Layer"),
        (lambda: elastic(layers=SHAPES[3], station_altitude=900), "under the station"),
        (lambda: elastic(detection="both", lidar_constant=1e15), "Give both"),
        (lambda: elastic(dead_time="4 ns"), "analog"),
        (lambda: elastic(gain=0), "gain"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(LidarError, match=message):
        call()
