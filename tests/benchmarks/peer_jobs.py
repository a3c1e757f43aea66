"""Run in the peers' environment: seconds for one file or profile of each job, as JSON."""

import datetime
import json
import sys
import warnings
from pathlib import Path

import ch_method
import numpy as np
from lidar_processing.elastic_retrievals import klett_backscatter_aerosol
from timing import best_of

warnings.simplefilter("ignore")
given = np.load(sys.argv[1])
counts, km, corrected, air = (given[key] for key in ("counts", "km", "corrected", "air"))
when = datetime.datetime(2011, 7, 3, 17)
seconds = {
    "temperature": best_of(
        20, lambda: ch_method.Parameters(counts, km, 30.0, 40.0, 90.0, (20, 110), when)
    ),
    "fernald": best_of(
        200,
        lambda: klett_backscatter_aerosol(corrected, 50.0, air, 1200, 66, 0.0, 7.5, 8 * np.pi / 3),
    ),
}
if len(sys.argv) > 2:
    from lidarpy.data.read_binary import GetData

    names = sorted(path.name for path in Path(sys.argv[2]).glob("RM*"))
    seconds["licel"] = best_of(3, lambda: GetData(sys.argv[2], names).get_xarray()) / len(names)
print(json.dumps(seconds))
