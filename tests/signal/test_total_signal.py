import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import forward
from tests.aerosol import sky
from tests.forward import between
from xlidar import Flag, LidarError

DUST, GAIN = sky.layer(0.15, 3e3, 400), 8.0
ECHO = sky.counts((DUST, 50), sky=0, step=60.0)
#: Of the echo; most in the dust.
ACROSS = 0.004 + 0.2 * DUST(ECHO.range) / DUST(3e3)
PAIR = {"parallel": "p", "cross": "s", "gain_ratio": GAIN}


def pair(cross_shots=1):
    parallel, cross = ECHO * (1 - ACROSS) + 20, (ECHO * ACROSS * GAIN + 50) * cross_shots
    return forward.as_channels(
        p=parallel.assign_coords(polarization="p", crosstalk_h=1.0),
        s=cross.assign_coords(polarization="s", crosstalk_h=-1.0, shots=sky.SHOTS * cross_shots),
    ).rename("counts")


@pytest.mark.parametrize("cross_shots", [1, 2])
def test_the_total_is_the_echo_that_was_split(cross_shots):
    total = pair(cross_shots).lidar.total_signal(**PAIR)
    assert_allclose(between(total.counts, 0, 15), between(ECHO, 0, 15), rtol=1e-3)
    assert total.polarization == "total"
    assert "crosstalk_h" not in total.coords


def test_it_finds_the_dust_that_a_parallel_channel_misses():
    def aod(signal):
        return signal.lidar.fernald(50, reference=("8 km", "10 km"), ref=sky.AIR).aod

    assert aod(pair().lidar.total_signal(**PAIR)) == pytest.approx(0.15, abs=0.002)
    assert aod(pair().sel(channel="p")) < 0.9 * 0.15


def test_range_corrected_channels_give_a_range_corrected_total():
    total = pair().lidar.range_corrected().lidar.total_signal(**PAIR)
    assert "counts" not in total
    expected = between(ECHO * ECHO.range**2, 0, 15)
    assert_allclose(between(total.range_corrected_signal, 0, 15), expected, rtol=1e-3)


def test_the_uncertainty_is_the_scatter():
    counts = forward.drawn(pair(), 200)
    gain = GAIN * (1 + 0.03 * np.random.default_rng(1).standard_normal(200))
    total = counts.lidar.total_signal(**PAIR | {"gain_ratio": gain}, gain_ratio_uncertainty="3 %")
    ratio = total.counts.std("time") / total.counts_uncertainty.mean("time")
    assert between(ratio, 3.5, 4.1).mean() == pytest.approx(1, abs=0.12)  # by the gain
    assert between(ratio, 15, 30).mean() == pytest.approx(1, abs=0.05)  # by the photons


def test_a_profile_without_shots_is_flagged():
    counts = forward.drawn(pair(), 2).assign_coords(shots=(("time", "channel"), [[9, 9], [9, 0]]))
    total = counts.lidar.total_signal(**PAIR)
    assert total.counts[0].notnull().all()
    assert total.counts[1].isnull().all()
    assert (total.quality_flag[1] & Flag.MISSING_DATA).all()


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"polarization": ["s", "p"]}, "in that order"),
        ({"polarization": ["total", "cross"]}, "both polarizations"),
        ({"polarization": ["p", "total"]}, "both polarizations"),
        ({"wavelength": [532e-9, 355e-9]}, "355 nm"),
    ],
)
def test_what_is_no_pair_is_refused(coords, message):
    data = pair().assign_coords({name: ("channel", values) for name, values in coords.items()})
    with pytest.raises(LidarError, match=message):
        data.lidar.total_signal(**PAIR)
