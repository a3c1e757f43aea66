"""The figures of Raman aerosol, overlap and depolarization. The counts are simulated."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh

import xlidar
from tests import forward
from tests.aerosol import raman_sky
from xlidar.plot.flagged import GREY

PAIR = {"parallel": "parallel", "cross": "cross"}


def dust(height):
    return 1e-4 * np.exp(-(((height - 3000) / 800) ** 4))


@pytest.fixture(scope="module")
def counts():
    return raman_sky.counts((dust, 55, 1), step=30, overlap=lambda r: np.minimum(r / 600, 1) ** 2)


@pytest.fixture(scope="module")
def aerosol(counts):
    air = forward.truth(counts.altitude.values, forward.smooth_temperature)
    return counts.lidar.raman_aerosol("e", raman="n", smoothing="300 m", ref=air)


def at(line, km):
    return np.interp(km, line.get_ydata(), line.get_xdata())


def grey(ax):
    """The altitudes of the grey points, in km."""
    held = [line.get_ydata() for line in ax.lines if line.get_color() == GREY]
    return np.concatenate([[], *(km[np.isfinite(km)] for km in held)])


def test_the_three_quantities_stand_side_by_side_in_their_units(aerosol):
    lines = aerosol.lidar.plot()
    middle = 3 + forward.STATION / 1e3
    assert [at(line, middle) for line in lines] == pytest.approx([0.1, 100 / 55, 55], rel=0.05)
    assert [line.axes.get_xlabel().split("(")[1] for line in lines] == [
        "km⁻¹)",
        "Mm⁻¹ sr⁻¹)",
        "sr)",
    ]
    assert all(line.axes.collections for line in lines)
    ((_, top),) = {line.axes.get_ylim() for line in lines}
    assert 4.5 < top < 12
    assert aerosol.lidar.plot(altitude=("1 km", "20 km"))[2].axes.get_ylim()[1] > 19


def test_incomplete_overlap_is_grey_and_does_not_set_the_scale(aerosol):
    line = aerosol.lidar.plot()[0]
    assert 0.8 < grey(line.axes).max() < 2.5
    assert np.nanmin(line.get_xdata()) < -1
    assert line.axes.get_xlim()[0] > -0.05


def test_several_times_give_sections(aerosol):
    later = aerosol.assign_coords(time=aerosol.time + np.timedelta64(1, "h"))
    meshes = xr.concat([aerosol, later], "time", "all").lidar.plot()
    assert [type(one) for one in meshes] == [QuadMesh] * 3
    assert meshes[2].norm.vmin == 0
    assert np.ma.median(meshes[2].get_array()) == pytest.approx(55, rel=0.05)


def test_the_overlap_is_shown_up_to_its_reference(counts):
    overlap = counts.lidar.overlap_function("e", raman="n", lidar_ratio=55)
    (line,) = overlap.lidar.plot()
    assert at(line, overlap.station_altitude.item() / 1e3 + 0.3) == pytest.approx(0.25, abs=0.02)
    assert line.axes.get_ylim()[1] == pytest.approx(overlap.reference_top.item() / 1e3, abs=0.05)


def test_the_particle_ratio_is_grey_in_clean_air_and_the_volume_ratio_is_not():
    layer = xlidar.simulate.Layer(0.2, "55 sr", "slab", altitude="3 km", depolarization=0.3)
    night = xlidar.simulate.elastic(
        layers=[layer], channels=list(PAIR), gain_ratio=5, start="2005-06-30T14:00", background=5
    )
    counts = night[["counts"]]
    gain = counts.lidar.depolarization_calibration(
        **PAIR, window=("6 km", "10 km"), molecular_depolarization=0.004
    )
    assert gain.lidar.plot()[0].get_ydata() == pytest.approx([5], rel=0.1)
    both = counts.lidar.depolarization(
        **PAIR, gain_ratio=5, backscatter_ratio=night.true_backscatter_ratio
    )
    volume, particle = both.isel(time=0).lidar.plot()
    assert at(volume, 3) < at(particle, 3) == pytest.approx(0.3, abs=0.02)
    in_clean_air, in_dust = (abs(grey(particle.axes) - km) < 0.1 for km in (1.8, 3))
    assert in_clean_air.any()
    assert not in_dust.any()
    assert not (abs(grey(volume.axes) - 1.8) < 0.1).any()


def test_the_lidar_ratio_alone_keeps_its_frame(aerosol):
    profile = aerosol.copy()
    near = profile.quality_flag & xlidar.Flag.INCOMPLETE_OVERLAP.value != 0
    assert near.any()
    profile["aerosol_lidar_ratio"] = profile.aerosol_lidar_ratio.where(~near, -6000)
    (line,) = profile.lidar.plot("lidar_ratio")
    low, high = line.axes.get_xlim()
    assert -20 < low < high < 170
