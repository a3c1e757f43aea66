"""All that is needed to add a retrieval or a reader from outside the package."""

from xlidar.engine.blocks import map_nights, map_profiles
from xlidar.engine.operation import operation, product
from xlidar.engine.prerequisites import with_one_of
from xlidar.io.archive.datasets import DATASET_FORMATS
from xlidar.io.files.errors import BadFileError
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.format import Channel, Format, Header, check_size, supervised
from xlidar.model.arguments import Kind, in_si
from xlidar.model.errors import LidarError
from xlidar.model.flags import flag_where
from xlidar.model.nights import in_nights
from xlidar.model.packed import Output
from xlidar.model.units import is_si
from xlidar.model.variables import FLAGS, VARIABLES, Spec, parent_of, spec_of
from xlidar.signal.counter import with_sure_shots
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import Profiles, profile_outputs
from xlidar.uncertainty.sums import mean_in_time
from xlidar.uncertainty.windows import windows_of

__all__ = ["Kind", "in_si", "operation", "product", "register_variable", "with_one_of"]
__all__ += ["Output", "in_nights", "map_nights", "map_profiles", "with_sure_shots"]
__all__ += ["Profiles", "flag_where", "pack", "profile_outputs", "sources_of"]
__all__ += ["mean_in_time", "windows_of"]
__all__ += ["BadFileError", "Channel", "Format", "Header", "check_size", "register_format"]

_OWN = frozenset((*FORMATS, *DATASET_FORMATS))


def register_variable(
    name: str, long_name: str, units: str, standard_name: str | None = None
) -> None:
    """Make a variable known, so that it and its uncertainties are labelled, averaged and saved.

    `units` are SI, in CF's spelling. A name that already means something else is refused.

    Examples
    --------
    >>> import xlidar
    >>> xlidar.extend.register_variable("air_scale_height", "pressure scale height", "m")
    >>> air = xlidar.atmosphere("ussa76", ["30 km", "50 km"])
    >>> fields = {"air_scale_height": 29.3 * air.air_temperature.variable}
    >>> result = xlidar.extend.product(air, "air_temperature", "height", fields, parameters={})
    >>> result.air_scale_height.attrs["long_name"]
    'pressure scale height'
    """
    spec = Spec(long_name, units, standard_name, registered=True)
    if not is_si(units):
        raise LidarError(f"units={units!r} are not SI. Give such as 'm s-1', or '1' for none.")
    if spec_of(name) not in (None, spec) or parent_of(name) or name in FLAGS:
        raise LidarError(f"The name {name!r} already has another meaning. Choose another.")
    VARIABLES[name] = spec


def register_format(form: Format) -> None:
    r"""Let `open_raw` read a format. It replaces an earlier one of yours that has its name.

    Examples
    --------
    A made-up format has a tag of four bytes, then a byte for each bin.

    >>> import re
    >>> from datetime import datetime
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import xlidar
    >>> from xlidar.extend import Channel, Format, Header, register_format
    >>> def recognises(head):
    ...     return head.startswith(b"TINY")
    >>> def read_header(path, head, size):
    ...     channel = Channel("main", 0, size - 4, 150.0, 3000, "photon")
    ...     return Header(path, size, 4, (channel,), datetime(2024, 3, 1))
    >>> def read_counts(content, header, channels):
    ...     return [np.frombuffer(content[4:], "u1")]
    >>> name = re.compile(r".*\.tiny")
    >>> register_format(Format("tiny", "int64", name, recognises, read_header, read_counts))
    >>> _ = Path("first.tiny").write_bytes(b"TINY" + bytes([90, 40, 10]))
    >>> xlidar.open_raw("first.tiny").counts.values.ravel().tolist()
    [90, 40, 10]
    """
    if form.name in _OWN:
        raise LidarError(f"The format {form.name!r} is xlidar's own. Choose another name.")
    FORMATS[form.name] = supervised(form)
