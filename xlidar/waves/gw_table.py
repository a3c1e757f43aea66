"""Wave events as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xlidar.engine.operation import standardize
from xlidar.model.flags import Flag, as_bits
from xlidar.model.types import Data
from xlidar.model.variables import parent_of, spec_of
from xlidar.waves.gw_events import events_of


def gw_table(data: Data, *, tides: bool = False) -> pd.DataFrame:
    """The result of `gw_events` with a row for each gravity wave, in SI units. This computes.

    Parameters
    ----------
    tides
        List the tides too.

    Returns
    -------
    pandas.DataFrame
        The variables; then `flags`, the names in `quality_flag` joined by ``|``; and
        `<name>_units` for each quantity, which its uncertainty shares.

    Examples
    --------
    >>> import xlidar
    >>> wave = xlidar.simulate.Wave(0.02, "6 km", "4 h")
    >>> raw = xlidar.simulate.rayleigh(interval="30 min", bin_width="500 m", waves=wave)
    >>> table = raw.lidar.temperature().lidar.gw_events().lidar.gw_table()
    >>> print(table[["vertical_wavelength", "period"]].round(-2))
       vertical_wavelength   period
    0               6000.0  14400.0
    """
    events = events_of(standardize(data)).reset_coords(drop=True)
    order = ["night", *(dim for dim in events.dims if dim not in ("night", "wave")), "wave"]
    table = events.compute().to_dataframe(order).reset_index()
    listed = (table["is_gravity_wave"] == 1) | ((table["is_tide"] == 1) & tides)
    table = table[listed].reset_index(drop=True)
    rows = [in_words(row) for row in table.to_dict("records")]
    names = list(in_words(dict.fromkeys(table.columns, 0)))
    return table.join(pd.DataFrame(rows, columns=names, dtype=str))


def in_words(row: Mapping[Any, Any]) -> dict[str, str]:
    """The columns that let a person read a row: its flags by name, and its units."""
    words = {}
    if "quality_flag" in row:
        bits = Flag(as_bits(np.array(row["quality_flag"] or 0)).item())
        words["flags"] = "|".join(str(flag.name) for flag in bits)
    for name in map(str, row):
        if (spec := spec_of(name)) and spec.units and not parent_of(name):
            words[f"{name}_units"] = spec.units
    return words
