import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xlidar.physics.angstrom import at_wavelength

CHANNELS = np.array([340.0, 440, 500, 675, 870, 1020])
NAN = np.nan


@given(st.floats(-0.5, 2.5), st.floats(300, 1300), st.permutations(range(6)))
def test_a_power_law_is_recovered(exponent, wanted, order):
    channels = CHANNELS[order]
    found = at_wavelength(channels, 0.2 * (channels / 500) ** -exponent, wanted)
    # Within 0.1 % of a channel, that channel's value stands.
    on_channel = np.abs(np.log(channels / wanted)).min() < 1e-3
    rel = 2.6e-3 if on_channel else 1e-9
    assert found == pytest.approx(0.2 * (wanted / 500) ** -exponent, rel=rel)


def test_each_record_uses_its_own_neighbours():
    depths = np.array([[9, 9, 0.4, 0.1, 9, 9], [9, 0.4, NAN, 0.1, 9, 9], [NAN] * 6])
    wanted = np.sqrt(500 * 675)
    second = 0.4 * 0.25 ** (np.log(wanted / 440) / np.log(675 / 440))
    np.testing.assert_allclose(at_wavelength(CHANNELS, depths, wanted), [0.2, second, NAN])


def test_a_negative_depth_is_joined_by_a_straight_line():
    depths = np.array([9, 9, 9, 9, 0.006, -0.002])
    assert at_wavelength(CHANNELS, depths, np.sqrt(870 * 1020)) == pytest.approx(0.002)


def test_far_beyond_the_channels_is_nan():
    assert np.isnan(at_wavelength(CHANNELS, 100 / CHANNELS, 1400))


@pytest.mark.parametrize("at", [0, 2])
def test_a_lone_channel_gives_only_itself(at):
    depths = np.where(np.arange(6) == at, 0.3, NAN)
    assert at_wavelength(CHANNELS, depths, CHANNELS[at]) == 0.3
    assert np.isnan(at_wavelength(CHANNELS, depths, CHANNELS[at] * 1.05))
