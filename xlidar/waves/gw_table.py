"""Wave events as a table."""

import pandas as pd

from xlidar.engine.operation import standardize
from xlidar.model.types import Data
from xlidar.waves.gw_events import events_of


def gw_table(data: Data, *, tides: bool = False) -> pd.DataFrame:
    """The result of `gw_events` with a row for each gravity wave, in SI units. This computes.

    Parameters
    ----------
    tides
        List the tides too.
    """
    events = events_of(standardize(data)).reset_coords(drop=True)
    order = ["night", *(dim for dim in events.dims if dim not in ("night", "wave")), "wave"]
    table = events.compute().to_dataframe(order).reset_index()
    return table[(table["is_gravity_wave"] == 1) | ((table["is_tide"] == 1) & tides)].reset_index(
        drop=True
    )
