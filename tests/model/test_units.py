import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xlidar.model.units import conversion


@pytest.mark.parametrize(
    ("units", "target", "expected"),
    [
        ("molecules cm-3", "m-3", (1e6, 0)),
        ("km-1 sr-1", "m-1 sr-1", (1e-3, 0)),
        ("g/cm^3", "kg m-3", (1e3, 0)),
        ("C", "K", (1, 273.15)),
        ("mb", "Pa", (100, 0)),
        ("degrees north", "degree", (1, 0)),
        ("meters above Mean Sea Level", "m", (1, 0)),
    ],
)
def test_units_as_files_spell_them(units, target, expected):
    assert conversion(units, target) == pytest.approx(expected)


@given(st.text(max_size=12))
def test_any_text_is_a_unit_or_not_but_never_a_crash(text):
    found = conversion(text, "m")
    assert found is None or np.isfinite(found).all()
