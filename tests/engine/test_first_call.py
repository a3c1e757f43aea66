"""What a first retrieval need not load."""

from tests import forward
from xlidar.model import units


def test_a_temperature_from_plain_counts_asks_nothing_of_pint(monkeypatch):
    counts, asked, registry = forward.drawn(forward.expected_counts(), 2), [], units._registry
    monkeypatch.setattr(units, "_registry", lambda: asked.append(1) or registry())
    units.conversion.cache_clear()
    counts.lidar.temperature()
    assert not asked
    counts.lidar.temperature(max_gap="1 mile")
    assert asked


def test_the_scales_that_spare_pint_are_its_own():
    for (source, target), scale in units._SCALES.items():
        assert units._registry().Quantity(1.0, source).m_as(target) == scale
