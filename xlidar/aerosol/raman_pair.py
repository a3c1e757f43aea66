"""An elastic and a Raman channel, made ready for a kernel; and the windows that smooth them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlidar.aerosol.overlap import along_beam
from xlidar.aerosol.raman_lines import window_scales
from xlidar.atmosphere.optics import resolve_optics
from xlidar.atmosphere.reference import Reference, resolve
from xlidar.engine.examination import examined
from xlidar.engine.operation import standardize
from xlidar.model import arguments as kinds
from xlidar.model.arguments import in_si, variable_in_si
from xlidar.model.axes import altitudes, bin_height
from xlidar.model.errors import LidarError
from xlidar.model.instrument import require
from xlidar.model.packed import Packed
from xlidar.model.recognition import input_name
from xlidar.model.types import Array
from xlidar.signal.counter import channel_of
from xlidar.signal.fitness import blanked, unfit_for_raman, without_wavelength
from xlidar.signal.range_correction import SIGNALS
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.filtering import Filtering
from xlidar.uncertainty.noise import pack

_OF_SONDE, _OF_MODEL, _OF_STANDARD = (0.005, 0.5e-3), (0.02, 2e-3), (0.05, 2.5e-3)


@dataclass(frozen=True)
class Pair:
    """The two signals without background, the air, the kernel's inputs and their history."""

    elastic: xr.Dataset
    raman: xr.Dataset
    air: Reference
    #: The standard uncertainty of the air's density, relative, and of its lapse rate in K m-1.
    air_doubts: tuple[float, float]
    inputs: dict[str, xr.Variable | Packed]
    record: dict[str, Any]

    @classmethod
    def of(
        cls, data: xr.Dataset, purpose: str, elastic: Any, raman: Any, ref: Any, ozone: Any
    ) -> "Pair":
        """From the arguments of a method. Each channel is a label, or data of its own."""
        given = {"elastic": elastic, "raman": raman}
        channels = [_channel(data, value, name, purpose) for name, value in given.items()]
        _check_grids(*channels)
        unfit = unfit_for_raman(channels[0], channels[1], purpose)
        air = resolve(ref, channels[0], "ref", "air_density")
        is_sounded = isinstance(ref, xr.Dataset | xr.DataArray)
        served = [without_wavelength(channel, unfit) for channel in channels]
        inputs: dict[str, xr.Variable | Packed] = {}
        signals = []
        for name, channel, lit in zip(given, channels, served, strict=True):
            signal = without_background(channel, purpose, ref if is_sounded else "ussa76")
            signals.append(blanked(signal, unfit))
            inputs[name] = pack(signals[-1], "counts")
            inputs[f"{name}_optics"], described = resolve_optics(
                lit, extinction=True, ozone=ozone, laser=served[0].variables["wavelength"]
            )
        inputs |= {"air": air.column, "distance": signals[0].variables["range"]}
        record = {name: v if np.isscalar(v) else "a signal" for name, v in given.items()}
        record |= {"ref": air.label, "ozone": described["ozone"]}
        labelled = signals[0].drop_vars("channel", errors="ignore")
        doubts = _OF_SONDE if is_sounded else _OF_MODEL if "msis" in air.label else _OF_STANDARD
        return cls(labelled, signals[1], air, doubts, inputs, record)

    def scales(self, half: Array) -> Array:
        """The `window_scales` of the two signals, for windows of so many bins on either side."""
        filters = (Filtering.of(signal, "counts") for signal in (self.elastic, self.raman))
        return np.array([window_scales(one.correlation, half) for one in filters])


def _channel(data: xr.Dataset, value: Any, argument: str, purpose: str) -> xr.Dataset:
    if isinstance(value, xr.Dataset | xr.DataArray):
        channel = examined(standardize(value))
    else:
        channel = data if value is None else channel_of(data, value, argument)
    if channel.sizes.get("channel", 1) > 1:
        raise LidarError(f"{purpose} needs one {argument} channel. Give its label as {argument}=.")
    channel = channel.squeeze("channel") if "channel" in channel.dims else channel
    input_name(channel, purpose, *SIGNALS)
    require(channel, purpose, "wavelength", "range")
    return channel


def _check_grids(elastic: xr.Dataset, raman: xr.Dataset) -> None:
    for dim in elastic.indexes.keys() & raman.indexes.keys():
        one, other = elastic[dim].values, raman[dim].values
        close = dim == "altitude" and one.size == other.size and np.allclose(one, other, 0, 0.01)
        if not (close or np.array_equal(one, other)):
            raise LidarError(
                f"The elastic and the Raman signal differ in {dim}. Sum both alike with "
                ".lidar.integrate(), or bring one to the other's altitudes with .lidar.regrid()."
            )


def half_widths(data: xr.Dataset, smoothing: Any) -> tuple[Array, Any]:
    """The bins on either side of each that `smoothing` takes in, and what the history says."""
    z = altitudes(data)
    said: Any
    if isinstance(smoothing, Mapping) and smoothing:
        nodes = sorted(
            (in_si(at, kinds.ALTITUDE, "smoothing"), in_si(length, kinds.DEPTH, "smoothing"))
            for at, length in smoothing.items()
        )
        lengths, said = np.interp(z, *np.transpose(nodes)), nodes
    elif isinstance(smoothing, xr.DataArray) and smoothing.ndim == 1:
        checked = variable_in_si(smoothing, kinds.DEPTH, "smoothing")
        table = along_beam(
            data, smoothing.copy(data=checked.data).drop_attrs(deep=False), "smoothing"
        )
        lengths, said = np.interp(z, table["levels"].values, table["table"].values), "a profile"
    else:
        lengths = np.full(z.size, length := in_si(smoothing, kinds.DEPTH, "smoothing"))
        said = length
    step = bin_height(z)
    if np.ptp(np.diff(z)) > 0.01 * step:
        raise LidarError("The altitudes are not evenly spaced. Call .lidar.regrid() first.")
    if not (lengths.min() > 1.99 * step and lengths.min() < z[-1] - z[0]):
        raise LidarError(
            f"smoothing is {lengths.min():g} m, but a slope needs three bins, which are "
            f"{3 * step:g} m here, and no more than the record. Give a length such as '300 m'."
        )
    return np.floor(lengths / step / 2 + 1e-6).astype(int).clip(1), said
