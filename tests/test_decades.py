"""A thin sample of the archive that the benchmarks process whole."""

import dask

from tests import decades


def test_cycle_trend_and_waves_come_back():
    # A thirteenth of the nights with thirteen times the shots, so that the means are as precise.
    options = {"interval": "15 min", "bin_width": "300 m", "shots": 13 * 5 * 5400}
    raw = decades.simulated(150, night_length="450 min", **options)
    counts, truth = dask.compute(raw[["counts"]], decades.true_nights(raw))
    for what, (value, limit) in decades.errors(counts.chunk(time=1500), truth).items():
        print(f"{what}: {value:.4f}")
        assert value <= limit, what
