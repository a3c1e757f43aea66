import numpy as np
import pytest
from numpy.testing import assert_allclose

from xlidar.physics.rotational_raman import NITROGEN, OXYGEN, lines
from xlidar.physics.scattering import molecular_lidar_ratio, rayleigh_cross_section

#: The second radiation constant, in m K.
C2 = 1.438776877e-2


@pytest.mark.parametrize(
    ("molecule", "level", "shifts", "nanometres"),
    [
        (NITROGEN, 6, (-59.667, 43.763), (533.770, 530.839)),
        (NITROGEN, 12, (-107.323, 91.450), (535.131, 529.499)),
        (OXYGEN, 7, (-48.857, 37.369), (533.462, 531.019)),
    ],
)
def test_line_positions(molecule, level, shifts, nanometres):
    spectrum = lines(molecule, 532.075e-9)
    assert_allclose(spectrum.shift[spectrum.level == level] / 100, shifts, rtol=0, atol=6e-4)
    assert_allclose(
        spectrum.wavelength[spectrum.level == level] * 1e9, nanometres, rtol=0, atol=6e-4
    )


def test_forbidden_lines_are_absent():
    assert (lines(OXYGEN, 532e-9).level % 2 == 1).all()
    nitrogen = lines(NITROGEN, 532e-9)
    assert nitrogen.level[nitrogen.shift > 0].min() == 2
    assert nitrogen.level[nitrogen.shift < 0].min() == 0


@pytest.mark.parametrize("molecule", [NITROGEN, OXYGEN])
@pytest.mark.parametrize("temperature", [190, 310])
def test_the_three_branches_add_up_to_the_anisotropic_scattering(molecule, temperature):
    spectrum = lines(molecule, 532e-9)
    wings = spectrum.backscatter(temperature, (spectrum.wavelength / 532e-9) ** 4)
    whole = (2 * np.pi / 532e-9) ** 4 * 7 / 45 * molecule.anisotropy[1]
    j = np.arange(100)
    population = np.tile(molecule.weights, 50) * (2 * j + 1)
    population = population * np.exp(-C2 * molecule.term(j) / temperature)
    unshifted = np.average(j * (j + 1) / ((2 * j - 1) * (2 * j + 3)), weights=population)
    # The line strengths use the classical partition function; this is its first correction.
    x = C2 * molecule.rotation / temperature
    classical = 1 + x / 3 + 2 * molecule.distortion / (molecule.rotation * x)
    assert wings / classical / whole + unshifted == pytest.approx(1, abs=5e-5)


@pytest.mark.parametrize("laser", [355e-9, 532e-9, 1064e-9])
def test_the_lines_are_what_the_cabannes_line_lacks_of_rayleigh_scattering(laser):
    wings = sum(m.volume_fraction * lines(m, laser).backscatter(290) for m in (NITROGEN, OXYGEN))
    share = 1 / molecular_lidar_ratio(laser) - 1 / molecular_lidar_ratio(laser, cabannes=True)
    # The King factor of air weights its gases by volume, but their light goes with the square of
    # their refractivity, which for O2 is 0.906 of that of N2. This lowers the share by 4 %.
    volume, excess = np.array([0.7808, 0.2094]), np.array([0.035, 0.103])
    share *= np.average(excess, weights=volume * [1, 0.906**2]) / np.average(excess, weights=volume)
    assert_allclose(wings, rayleigh_cross_section(laser) * share, rtol=0.02)


def test_a_pair_of_lines_is_in_detailed_balance():
    spectrum = lines(NITROGEN, 532.075e-9)
    stokes = spectrum.backscatter(250, (spectrum.level == 4) & (spectrum.shift < 0))
    anti = spectrum.backscatter(250, (spectrum.level == 6) & (spectrum.shift > 0))
    laser, shift = 1 / 532.075e-9, 4376.3
    expected = ((laser + shift) / (laser - shift)) ** 4 * np.exp(-C2 * shift / 250)
    assert_allclose(anti / stokes, expected, rtol=1e-5)
