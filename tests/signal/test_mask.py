import numpy as np
import pytest

import xlidar
from tests import test_conformance as conformance
from xlidar import Flag


@pytest.mark.parametrize(
    "flags",
    [
        Flag.WEAK_SIGNAL,
        32,
        "weak_signal",
        ["WEAK_SIGNAL", Flag.CLOUD],
        Flag.WEAK_SIGNAL | Flag.CLOUD,
    ],
)
def test_only_the_flags_named_are_masked_with_their_uncertainties(flags):
    data = conformance.density().copy(deep=True)
    data.quality_flag[0, 0, 70] |= Flag.GAP_FILLED.value
    data.quality_flag[:, :, 100:110] |= Flag.WEAK_SIGNAL.value
    weak = data.quality_flag & Flag.WEAK_SIGNAL.value != 0
    result = data.lidar.mask(flags)
    for name in ("air_density", "number_density_uncertainty", "air_density_error_ozone"):
        np.testing.assert_array_equal(result[name], data[name].where(~weak))
    np.testing.assert_array_equal(result.reference_altitude, data.reference_altitude)
    assert np.isnan(data.lidar.mask().air_density[0, 0, 70])


def test_columns_go_by_their_own_flag():
    data = conformance.eager("fernald").copy(deep=True)
    data.column_flag[:] = data.column_flag & ~Flag.INCOMPLETE_OVERLAP.value
    data.column_flag[2] = Flag.CLOUD.value
    result = data.lidar.mask("CLOUD")
    assert np.flatnonzero(result.aod.isnull() & data.aod.notnull()).tolist() == [2]
    np.testing.assert_array_equal(result.aerosol_extinction, data.aerosol_extinction)


def test_a_masked_wave_is_no_wave():
    events = conformance.events().copy(deep=True)
    events.quality_flag[0] |= Flag.LONG_GAPS.value
    result = events.lidar.mask(Flag.LONG_GAPS)
    assert set(result.lidar.gw_table().night) == {events.night.to_index()[1]}
    assert np.isnat(result.start_time[0]).all()


def test_what_xarray_has_spoilt_stays_known():
    with pytest.warns(xlidar.LidarWarning, match="outside xlidar"):
        averaged = conformance.temperature().coarsen(time=2).mean().lidar.mask("CLOUD")
    assert (averaged.quality_flag & Flag.RESAMPLED.value).all()
    with pytest.warns(xlidar.LidarWarning, match="outside xlidar"):
        averaged.lidar.gw_energy()


@pytest.mark.parametrize("flags", ["WEAK", 1.5, -1, True])
def test_what_names_no_flag(flags):
    with pytest.raises(xlidar.LidarError, match="flags"):
        conformance.density().lidar.mask(flags)


def test_a_variable_without_its_flag():
    with pytest.raises(xlidar.LidarError, match="whole Dataset"):
        conformance.density().air_density.lidar.mask()
