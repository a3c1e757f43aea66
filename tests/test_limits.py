"""Arguments that would need absurd memory are refused at once, by name."""

import numpy as np
import pytest

from tests import test_conformance as conformance
from xlidar import LidarError, simulate


def every_millisecond():
    data = conformance.temperature()
    steps = np.arange(data.sizes["time"]).astype("m8[ms]")
    return data.assign_coords(time=data.time.values[0] + steps).lidar.gw_spectrum()


@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (every_millisecond, "apart in time, and the limit"),
        (lambda: conformance.temperature().lidar.gw_events(max_waves=10**9), "max_waves.* to 100"),
        (lambda: conformance.counts().lidar.integrate(time="1e9 year"), "time is .* limit"),
        (lambda: simulate.rayleigh(nights=10**9), "nights.* to 50000"),
        (lambda: simulate.raman(bins=10**10), "limits are .* bins"),
        (
            lambda: simulate.elastic(nights=40_000, night_length="8 h", interval="1 s", bins=100),
            "fewer nights",
        ),
    ],
)
def test_is_refused(call, message):
    with pytest.raises(LidarError, match=message):
        call()
