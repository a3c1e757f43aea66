"""All that is needed to add a retrieval or a reader from outside the package."""

from xlidar.io.archive.datasets import DATASET_FORMATS
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.format import Format
from xlidar.model.errors import LidarError
from xlidar.model.variables import FLAGS, VARIABLES, Spec, parent_of, spec_of

__all__ = [
    *("Kind", "Output", "Profiles", "flag_where", "in_nights", "in_si", "map_nights"),
    *("map_profiles", "operation", "pack", "product", "profile_outputs", "register_variable"),
    *("sources_of", "with_one_of"),
    *("BadFileError", "Channel", "Format", "Header", "check_size", "register_format"),
]

_OWN = frozenset((*FORMATS, *DATASET_FORMATS))


def register_variable(
    name: str, long_name: str, units: str, standard_name: str | None = None
) -> None:
    """Make a variable known, so that it and its uncertainties are labelled, averaged and saved.

    `units` are SI, in CF's spelling. A name that already means something else is refused.
    """
    spec = Spec(long_name, units, standard_name)
    if spec_of(name) not in (None, spec) or parent_of(name) or name in FLAGS:
        raise LidarError(f"The name {name!r} already has another meaning. Choose another.")
    VARIABLES[name] = spec


def register_format(form: Format) -> None:
    """Let `open_raw` read a format. It replaces an earlier one of yours that has its name."""
    if form.name in _OWN:
        raise LidarError(f"The format {form.name!r} is xlidar's own. Choose another name.")
    FORMATS[form.name] = form
