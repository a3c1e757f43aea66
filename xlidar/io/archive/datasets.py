"""Open the files that each hold a whole Dataset: SCC, CF netCDF, Zarr, tables and MATLAB."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from xlidar.engine.assign_instrument import assign_instrument
from xlidar.engine.operation import standardize, with_history, with_witnesses
from xlidar.io.archive.settings import on_one_scale
from xlidar.io.files.errors import BadFileError, OtherFormatError, Problems
from xlidar.io.files.mat import is_mat
from xlidar.io.files.netcdf import NETCDF_HEADS
from xlidar.io.files.paths import ZARR_GROUPS, as_name, as_path, sparingly
from xlidar.io.files.progress import counted
from xlidar.io.files.text import opening_text
from xlidar.io.recorders import FORMATS
from xlidar.io.recorders.cf import open_lazily, stored_counts
from xlidar.io.recorders.elpp import elpp_signal, is_elpp
from xlidar.io.recorders.format import HEAD_BYTES
from xlidar.io.recorders.matlab import matlab_counts
from xlidar.io.recorders.mcs import MCS
from xlidar.io.recorders.request import Request
from xlidar.io.recorders.scc import SIGNAL, scc_counts
from xlidar.io.recorders.table import table_counts
from xlidar.model.axes import has_dates
from xlidar.model.errors import LidarError

DATASET_FORMATS = ("scc", "elpp", "netcdf", "zarr", "table", "matlab")

#: A file that is named so, and is nothing that we know, is ruined and not stray.
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


def dataset_files(files: Mapping[str, bool], format: str | None) -> dict[str, str] | None:
    """The likely format of each file or store; None if the files are for the recorders' readers.

    Whatever lies beside a recorder's files is stray, unless `format` asks for it.
    """
    if format is not None and format not in DATASET_FORMATS:
        return None
    marks = (as_path(path) for path in files if path.split("::")[0].endswith(ZARR_GROUPS))
    groups = {
        Path(mark.split("::")[0] if isinstance(mark, str) else mark).parent: mark for mark in marks
    }
    stores = {group for group in groups if groups.keys().isdisjoint(group.parents)}
    kinds = {as_name(groups[store].parent): "zarr" for store in sorted(stores)}
    for path in files:
        if stores and not stores.isdisjoint(Path(path).parents):
            continue
        try:
            with sparingly(path) as file:
                head = file.read(HEAD_BYTES)
        except (OSError, BadFileError):
            head = b""
        recorded = _is_recorded(path, head)
        if recorded and format is None:
            return None
        kinds[path] = "" if recorded and format != "table" else _kind(path, head)
    return kinds if format or any(kinds.values()) else None


def _is_recorded(path: str, head: bytes) -> bool:
    """Whether a file is a recorder's, whole or ruined."""
    if any(form.recognises(head) for form in FORMATS.values()):
        return True
    named = [form for form in FORMATS.values() if form.usual_name.fullmatch(as_path(path).name)]
    # Tables too get names such as "night1.001", and no part of an MCS file is lines of text.
    if named == [MCS]:
        text = opening_text(head)
        return "\0" in text or text.count("\n") < 2
    return bool(named)


def _kind(path: str, head: bytes) -> str:
    if head.startswith(NETCDF_HEADS):
        return "netcdf"
    if is_mat(head) or path.lower().endswith(".mat.gz"):
        return "matlab"
    packed = head.startswith((b"\x1f\x8b", b"PK\3\4"))
    if packed or (head and "\0" not in opening_text(head)):
        return "table"
    if path.lower().endswith(".mat"):
        return "matlab"
    return "netcdf" if path.lower().endswith(_NETCDF_SUFFIXES) else ""


def open_datasets(
    kinds: Mapping[str, str],
    named: Mapping[str, bool],
    format: str | None,
    request: Request,
    problems: Problems,
) -> xr.Dataset:
    """Open files of the `kinds` found, and join them in time."""
    found: dict[str, dict[str, xr.Dataset]] = {}
    others = []
    with counted(kinds.items(), len(kinds), "Scanning", "files") as each:
        for path, likely in each:
            try:
                kind, data = _open(path, likely, format, request)
                found.setdefault(kind, {})[path] = data
            except OtherFormatError as error:
                ruined = path.lower().endswith(_NETCDF_SUFFIXES) and "netCDF" in str(error)
                if named.get(path) or ruined or str(error) == "is empty":
                    problems.report(path, str(error))
                else:
                    problems.stray.append(path)
                    others.append(f"{path} {error}")
            except BadFileError as error:
                problems.report(path, str(error))
            except LidarError as error:
                problems.report(path, f"cannot be opened. {str(error).rstrip('.')}")
            except OSError as error:
                problems.report(path, f"cannot be read: {error.strerror}")
    if not found:
        raise LidarError(
            f"None of the {len(kinds)} files holds usable counts: {[*problems.bad, *others][0]}. "
            "Check the path and the format."
        )
    suffixes = {Path(path).suffix for path in found.get("table", ())} - {""}
    for path in [path for path in problems.stray if not kinds[path]]:
        if Path(path).suffix in suffixes and not Path(path).name.startswith("."):
            problems.stray.remove(path)
            problems.report(path, "is named like the tables beside it, but is empty or not text")
    if len(found) > 1:
        listed = "; ".join(f"{kind}: {len(one)} from {min(one)} on" for kind, one in found.items())
        raise LidarError(f"The files differ in format ({listed}). Choose one with format=.")
    ((kind, datasets),) = found.items()
    data = _joined(datasets, problems)
    parameters = {"files": len(datasets), "format": kind, "timezone": str(request.zone)}
    for name in ("channels", "bin_width", "columns", "decimal", "encoding"):
        if getattr(request, name) is not None:
            parameters[name] = getattr(request, name)
    if request.variables is not None:
        parameters["columns"] = request.variables
    data = with_history(data, "open_raw", parameters)
    if request.rescale_analog and kind != "scc":
        raise LidarError("rescale_analog= is for Licel and SCC files. Leave it out.")
    return on_one_scale(data) if request.rescale_analog else data


def _open(path: str, kind: str, format: str | None, request: Request) -> tuple[str, xr.Dataset]:
    if not kind or format not in (None, kind, *(("scc", "elpp") if kind == "netcdf" else ())):
        raise OtherFormatError(f"is not of the format {format or ' or '.join(DATASET_FORMATS)}")
    if kind == "table":
        data = table_counts(path, request)
    elif kind == "matlab":
        data = matlab_counts(path, request)
    else:
        data = open_lazily(path)
        if is_elpp(data) and format != "scc":
            kind, data = "elpp", elpp_signal(data, request)
        elif format == "elpp":
            raise OtherFormatError("is no pre-processed file of the SCC")
        elif SIGNAL in data.variables:
            kind, data = "scc", scc_counts(data, path, request)
        elif format == "scc":
            raise OtherFormatError(f"is no SCC raw file: it has no {SIGNAL}")
        else:
            data = stored_counts(data, request)
    if request.bin_width is not None and kind != "scc":
        raise LidarError("It has altitudes of its own. Leave out bin_width=.")
    try:
        if request.instrument:
            data = assign_instrument(data, **request.instrument)
        data = with_witnesses(standardize(data))
    except LidarError:
        raise
    except (ValueError, TypeError, OverflowError, AttributeError) as error:
        raise BadFileError(f"has coordinates that cannot be understood: {error}") from None
    if kind in ("elpp", "table", "matlab") and "range_corrected_signal" in data.data_vars:
        return kind, data
    if "counts" not in data.data_vars:
        raise OtherFormatError(
            f"has no counts among {list(data.data_vars)[:12]}; name the variables that hold "
            "them with channels=, or open other products with xarray"
        )
    counts = data.variables["counts"]
    counts = counts.transpose("time", "channel", ..., "altitude", missing_dims="ignore")
    return kind, data.assign(
        counts=counts.chunk({"altitude": -1} if "altitude" in counts.dims else {})
    )


def _joined(datasets: Mapping[str, xr.Dataset], problems: Problems) -> xr.Dataset:
    """The files as one Dataset in order of time."""
    if len(datasets) == 1:
        (data,) = datasets.values()
        return _in_order(data) if has_dates(data) and "time" in data.dims else data
    groups: dict[tuple[object, ...], list[str]] = {}
    for path, data in datasets.items():
        if not has_dates(data):
            raise LidarError(
                f"{path} gives no time, so it cannot be joined to the other {len(datasets) - 1} "
                "file(s). Open one at a time."
            )
        groups.setdefault(_layout(data), []).append(path)
    if len(groups) > 1:
        listed = "; ".join(f"{len(paths)} from {paths[0]} on" for paths in groups.values())
        raise LidarError(
            f"The files differ in their altitudes, channels or processing ({listed}). "
            "Open one group at a time, or choose channels= that they share."
        )
    parts: dict[str, xr.Dataset] = {}
    owners: dict[int, str] = {}
    for path, data in datasets.items():
        data = data if "time" in data.dims else data.expand_dims("time")
        times = data.variables["time"].values.view("int64").tolist()
        rival = next((owners[time] for time in times if time in owners), None)
        if rival is None:
            parts[path] = data
            owners |= dict.fromkeys(times, path)
        elif not data.equals(parts[rival]):
            problems.report(path, f"has the same times as {rival}, but other content")
    joined = xr.concat(
        list(parts.values()), "time", "all", "different", compat="equals", join="exact"
    )
    return _in_order(joined)


def _layout(data: xr.Dataset) -> tuple[object, ...]:
    """What files must share to be joined."""
    sizes = {dim: size for dim, size in data.sizes.items() if dim != "time"}
    indexes = [tuple(data.indexes[dim]) if dim in data.indexes else sizes[dim] for dim in sizes]
    processing = str(data["counts"].attrs.get("processing", "")) if "counts" in data else ""
    return frozenset(zip(sizes, indexes, strict=True)), frozenset(data.variables), processing


def _in_order(data: xr.Dataset) -> xr.Dataset:
    order = np.argsort(data.variables["time"].values, kind="stable")
    return data if (np.diff(order) > 0).all() else data.isel(time=order)
