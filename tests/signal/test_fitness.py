"""A channel that cannot serve a method is refused, and one that can is left in peace."""

import pytest

from tests import forward
from tests.aerosol import sky
from xlidar import Flag, LidarError, LidarWarning

HAZY = sky.counts((sky.layer(0.15, 3e3, 400), 50), step=60.0)
METHODS = {
    "fernald": lambda data: data.lidar.fernald(50, ref=sky.AIR),
    "cloud_mask": lambda data: data.lidar.cloud_mask(sky.AIR),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("instrument", "cause"),
    [
        ({"polarization": "s"}, "cross-polarized.*total_signal"),
        ({"polarization": "Perpendicular"}, "cross-polarized"),
        ({"wavelength": "387 nm"}, "nitrogen"),
        ({"wavelength": "607 nm"}, "nitrogen"),
        ({"wavelength": "408 nm"}, "water-vapour"),
        ({"wavelength": "530 nm"}, "rotational"),
        ({"wavelength": "460 nm", "emitted_wavelength": "355 nm"}, "not the laser's line"),
    ],
)
def test_aerosol_needs_an_elastic_channel(method, instrument, cause):
    with pytest.raises(LidarError, match=cause):
        METHODS[method](HAZY.lidar.assign_instrument(**instrument))


@pytest.mark.parametrize(
    "instrument",
    [
        *({"polarization": label} for label in ("p", "o", "parallel", "total")),
        *({"wavelength": f"{nm} nm"} for nm in (354.7, 355, 527, 532.1, 1064)),
        {"wavelength": "530 nm", "emitted_wavelength": "530 nm"},
    ],
)
def test_elastic_channels_pass_without_a_word(instrument):
    result = HAZY.lidar.assign_instrument(**instrument).lidar.cloud_mask(sky.AIR, ozone=None)
    assert not (result.quality_flag & Flag.CHANNELS_SWAPPED).any()


def test_an_excimer_line_is_in_doubt_until_the_laser_is_named():
    with pytest.warns(LidarWarning, match="excimer"):
        METHODS["cloud_mask"](HAZY.lidar.assign_instrument(wavelength="353 nm"))
    both = {"wavelength": "353 nm", "emitted_wavelength": "353 nm"}
    METHODS["cloud_mask"](HAZY.lidar.assign_instrument(**both))


def test_density_takes_cross_and_nitrogen_but_not_water_vapour():
    counts = forward.expected_counts()
    for instrument in ({"polarization": "s"}, {"wavelength": "607 nm"}):
        assert counts.lidar.assign_instrument(**instrument).lidar.density().air_density.count()
    with pytest.raises(LidarError, match="water-vapour"):
        counts.lidar.assign_instrument(wavelength="660 nm").lidar.temperature()


@pytest.mark.parametrize("is_lazy", [False, True])
def test_among_several_only_the_unfit_channel_is_lost(is_lazy):
    data = forward.as_channels(green=HAZY, raman=HAZY.assign_coords(wavelength=607e-9))
    if is_lazy:  # as the wavelengths then are, so that only the flag can tell
        result = METHODS["fernald"](data.chunk()).compute()
    else:
        with pytest.warns(LidarWarning, match=r"'raman' \(607 nm"):
            result = METHODS["fernald"](data)
    assert result.aod[0] == pytest.approx(0.15, abs=0.002)
    assert result.aod[1].isnull()
    assert (forward.between(result.quality_flag[1], 0, 20) & Flag.CHANNELS_SWAPPED).all()
    assert result.column_flag[1]
    assert not (result.quality_flag[0] & Flag.CHANNELS_SWAPPED).any()


def test_channels_of_other_light_are_not_glued():
    counts = forward.expected_counts()
    data = forward.as_channels(low=counts / 10, high=counts)
    data = data.assign_coords(wavelength=("channel", [532e-9, 660e-9]))
    with pytest.raises(LidarError, match=r"glue needs.*water-vapour"):
        data.lidar.glue(low="low", high="high")
