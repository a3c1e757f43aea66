"""Take the flagged values out of a product."""

import numbers
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xlidar.engine.examination import examined
from xlidar.engine.operation import trusting_operation, with_history, with_witnesses
from xlidar.model.arguments import one_of
from xlidar.model.errors import LidarError
from xlidar.model.flags import EXPLAINS_NAN, Flag
from xlidar.model.instrument import coordinate_or
from xlidar.model.variables import FLAGS, LEVEL, parent_of
from xlidar.uncertainty.noise import bits_of, flag_of

_ALL = sum(flag.value for flag in Flag)


@trusting_operation
def mask(
    data: xr.Dataset, flags: Flag | int | str | Iterable[Flag | int | str] | None = None
) -> xr.Dataset:
    """The product with NaN wherever some flags, or any, are set.

    Each variable goes by the flag on its own dimensions: a profile by `quality_flag`, and a value
    for the column beside it by `column_flag`. One that has no flag stays as it is.

    Parameters
    ----------
    flags
        Members of `Flag`, or their names: one, a list, or several joined by ``|``. By default all.

    Returns
    -------
    xarray.Dataset
        The same variables. The flag keeps its bits, and has `MISSING_DATA` where a value was
        taken out, so that later steps know.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> density = raw.lidar.integrate("night").lidar.density()
    >>> strong = density.lidar.mask("WEAK_SIGNAL")
    >>> top = strong.air_density.dropna("altitude").altitude.max()
    >>> print(f"Strong signal up to {top / 1e3:.0f} km")
    Strong signal up to 80 km
    """
    chosen = _chosen(flags)
    names = [str(name) for name in data.data_vars if name not in FLAGS]
    owners = {name: parent_of(name) if parent_of(name) in names else name for name in names}
    found = {name: flag_of(data, str(owner)) for name, owner in owners.items()}
    if all(flag is None for flag in found.values()):
        raise LidarError(
            "mask needs the quality_flag of a product, which these data lack. Call it on the "
            "whole Dataset that a step of xlidar returns."
        )
    # This is often the last step, so it too must say what xarray has done.
    changed, stale = {}, coordinate_or(examined(data), LEVEL, np.nan).notnull()
    for key in (key for key in FLAGS if key in data.data_vars):
        bits = bits_of(data.variables[key])
        if set(stale.dims) <= set(bits.dims):
            bits = bits.copy(data=(bits | stale.astype(bits.dtype) * Flag.RESAMPLED.value).data)
        kept = bits & chosen == 0
        lost = ~kept & (bits & EXPLAINS_NAN == 0)
        changed[key] = bits.copy(
            data=(bits | lost.astype(bits.dtype) * Flag.MISSING_DATA.value).data
        )
        for name in (name for name in names if found[name] is data.variables[key]):
            variable = data.variables[name]
            if np.issubdtype(variable.dtype, bool):
                masked = variable & kept
            else:
                masked = variable.where(kept)
            changed[name] = xr.Variable(masked.dims, masked.data, variable.attrs)
    named = "any" if flags is None else [str(flag.name) for flag in Flag(chosen)]
    return with_history(with_witnesses(data.assign(changed)), "mask", {"flags": named})


def _chosen(flags: Flag | int | str | Iterable[Flag | int | str] | None) -> int:
    if flags is None:
        return _ALL
    if isinstance(flags, str):
        names = (
            one_of(part.strip().upper(), Flag.__members__, "flags") for part in flags.split("|")
        )
        return int(np.bitwise_or.reduce([Flag[name].value for name in names]))
    if (
        isinstance(flags, numbers.Integral)
        and not isinstance(flags, bool)
        and not int(flags) & ~_ALL
    ):
        return int(flags)
    if isinstance(flags, list | tuple | set | frozenset):
        return int(np.bitwise_or.reduce([0, *map(_chosen, flags)]))
    raise LidarError(
        f"flags={flags!r} names no flags. Give xlidar.Flag.WEAK_SIGNAL, its name, or a list."
    )
