import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xlidar import LidarError
from xlidar.simulate import Layer, elastic

ALL = ["elastic", "nitrogen", "parallel", "cross"]
DUST = Layer(0.3, 55, "slab", altitude=3000, angstrom_exponent=0.4, depolarization="30 %")


def ideal(**changes):
    options = {"atmosphere": "ussa76", "noise": False, "background": 0, "overlap": False}
    options |= {"detection": "photon", "ozone": None, "layers": [], "station_altitude": 0}
    return elastic(**options | {"channels": ALL} | changes).isel(time=0)


def test_the_polarizations_add_up_to_the_single_elastic_channel():
    counts = ideal(layers=DUST, gain_ratio=4).counts
    single = ideal(layers=DUST, channels=None).counts
    assert_allclose(counts.sel(channel="elastic"), single)
    assert_allclose(counts.sel(channel="parallel") + counts.sel(channel="cross") / 4, single)


def test_a_layer_depolarizes_as_it_is_told():
    data, air = ideal(layers=DUST), ideal(molecular_depolarization=0.014)
    measured = data.counts.sel(channel="cross") / data.counts.sel(channel="parallel")
    assert_allclose(measured, data.true_volume_depolarization)
    assert_allclose(air.counts.sel(channel="cross") / air.counts.sel(channel="parallel"), 0.014)
    inside = data.sel(altitude=slice(2300, 3700))
    d, ratio = inside.true_volume_depolarization, inside.true_backscatter_ratio
    particles = (1.004 * d * ratio - (1 + d) * 0.004) / (1.004 * ratio - (1 + d))
    assert_allclose([particles, inside.true_particle_depolarization], 0.3)
    assert air.true_particle_depolarization.isnull().all()


@pytest.mark.parametrize(
    ("laser", "line", "sections"), [(355, 387, 2.754 + 1.92), (532, 607, 0.516 + 0.3)]
)
def test_nitrogen_sees_the_air_through_both_extinctions(laser, line, sections):
    settings = {"wavelength": f"{laser} nm", "zenith_angle": 60, "latitude": 45.5}
    data, air = (ideal(layers=one, **settings).sel(channel="nitrogen") for one in (DUST, []))
    assert data.wavelength.item() * 1e9 == pytest.approx(line, abs=0.5)
    dimming = (data.counts / air.counts).sel(altitude=slice(3800, None))
    assert_allclose(-np.log(dimming), 2 * 0.3 * (1 + (laser / line) ** 0.4), rtol=3e-4)
    # The 1976 standard's tables at 5 and 10 km, and cross-sections in 1e-30 m2.
    low, high = (air.counts * air["range"] ** 2).interp(altitude=[5e3, 10e3]).values
    depth = 2 * sections * 1e-30 * (54048 - 26500) / (9.784 * 4.8097e-26)
    assert high / low == pytest.approx(8.5976 / 15.312 * np.exp(-depth), rel=3e-3)


def test_channels_are_labelled_for_the_retrievals_and_lazy_alike():
    options = {"channels": ALL, "layers": DUST, "background": 5, "gain_ratio": 3, "nights": 2}
    options["detection"] = {**dict.fromkeys(ALL, "photon"), "parallel": "analog"}
    data = elastic(**options)
    xr.testing.assert_identical(elastic(**options, lazy=True).compute(), data)
    assert "depolarization=0.3" in data.history
    constant = data.true_lidar_constant
    gain = (constant.sel(channel="cross") / constant.sel(channel="parallel")).item()
    result = data.lidar.depolarization(parallel="parallel", cross="cross", gain_ratio=gain)
    found = (result.volume_depolarization / data.true_volume_depolarization).sel(
        altitude=slice(2300, 3700)
    )
    assert found.mean().item() == pytest.approx(1, abs=0.005)


def test_wrong_channels_are_refused():
    for changes, message in (
        ({"channels": ["elastic", "raman"]}, "not one of"),
        ({"channels": ["cross", "cross"]}, "once"),
        ({"detection": "both"}, "does not go with"),
    ):
        with pytest.raises(LidarError, match=message):
            ideal(**changes)
