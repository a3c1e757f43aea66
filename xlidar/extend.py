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
    """
    spec = Spec(long_name, units, standard_name, registered=True)
    if not is_si(units):
        raise LidarError(f"units={units!r} are not SI. Give such as 'm s-1', or '1' for none.")
    if spec_of(name) not in (None, spec) or parent_of(name) or name in FLAGS:
        raise LidarError(f"The name {name!r} already has another meaning. Choose another.")
    VARIABLES[name] = spec


def register_format(form: Format) -> None:
    """Let `open_raw` read a format. It replaces an earlier one of yours that has its name."""
    if form.name in _OWN:
        raise LidarError(f"The format {form.name!r} is xlidar's own. Choose another name.")
    FORMATS[form.name] = supervised(form)
