"""Save a product so that a failure loses nothing."""

import os
import uuid
from pathlib import Path

from xlidar.io.conventions import storable
from xlidar.io.netcdf import write_netcdf
from xlidar.model.errors import LidarError
from xlidar.model.types import Data


def save(data: Data, path: str | os.PathLike[str], *, append: bool = False) -> None:
    """Write a product as compressed CF-1.11 netCDF, which ``xarray.open_dataset`` reopens.

    Lazy data are computed first, so the product must fit in memory. A file that is already
    there is replaced only once the new one is complete.

    Parameters
    ----------
    path
        The file to write. It ends in ``.nc``.
    append
        Not supported yet.
    """
    if not isinstance(path, str | os.PathLike):
        raise LidarError(f"path={path!r} is not a path. Give a file name such as 'night.nc'.")
    target = Path(path).expanduser()
    if target.suffix.lower() != ".nc":
        cause = "Zarr is not supported yet" if target.suffix == ".zarr" else "it names no format"
        raise LidarError(f"Cannot save to {target}: {cause}. Give a name that ends in '.nc'.")
    if append:
        raise LidarError(
            "append=True is not supported yet. Save to a new file, or join the products with "
            "xarray.concat and save the whole."
        )
    target = target.resolve()
    if not target.parent.is_dir():
        raise LidarError(f"Cannot save to {path}: there is no folder {target.parent}. Create it.")
    if target.is_dir():
        raise LidarError(f"Cannot save to {path}: it is a folder. Give another name.")
    # Computed first: netCDF written from the workers of a dask cluster can hang or come out wrong.
    dataset = storable(data).compute()
    temporary = target.with_name(f".xlidar-{uuid.uuid4().hex}.tmp")
    try:
        write_netcdf(dataset, temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except (AttributeError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise LidarError(f"Cannot save to {path}, which is left as it was: {error}") from error
    finally:
        temporary.unlink(missing_ok=True)
