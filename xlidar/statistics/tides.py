"""Solar tides, from a composite of many nights by local solar time."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xlidar.engine.blocks import renamed
from xlidar.engine.operation import product, trusting_operation
from xlidar.model import arguments as kinds
from xlidar.model.arguments import variable_in_si
from xlidar.model.errors import LidarError
from xlidar.model.flags import FLAG_DTYPE, Flag, flag_where
from xlidar.model.instrument import require
from xlidar.model.nights import in_nights, solar_time
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.model.witness import WITNESSES
from xlidar.statistics.caveats import scaled_to_reference
from xlidar.statistics.nightly import along_rows, cautions_of, chosen_variables
from xlidar.uncertainty.noise import flag_beside

_DAY = 86400.0
#: These are always fitted, since they would leak into the others.
_MAIN = (_DAY, _DAY / 2)
#: A tide is unresolved if the hours observed raise its standard error this many times over that
#: of a whole day's, or if there are fewer nights than this, in which other waves cannot cancel.
_MOST_INFLATION, _LEAST_NIGHTS = 7.0, 5
_RESULTS = ("tide_amplitude", "tide_amplitude_uncertainty", "tide_phase", "tide_phase_uncertainty")


@trusting_operation
def tides(
    data: xr.Dataset, periods: Sequence[Physical] = ("24 h", "12 h"), *, variable: str | None = None
) -> xr.Dataset:
    """The amplitude and phase of solar tides, fitted to all nights by mean local solar time.

    Each night has a free mean, so that the seasons do not enter. The uncertainty comes from the
    scatter between nights, and so holds gravity waves and the tides' own variation. A night of
    12 h fixes the 12 h tide, but hardly the 24 h one, which is then flagged `UNRESOLVED`.

    Parameters
    ----------
    periods
        Whole fractions of a day. They are fitted together, and with 24 h and 12 h in any case.
    variable
        By default the product's main one.

    Returns
    -------
    xarray.Dataset
        Along `period`: `tide_amplitude`, in the variable's units, and `tide_phase`, the local
        solar time of the first maximum in seconds, with uncertainties and flag; and
        `number_of_nights`.

    Examples
    --------
    The simulated tide has 2 % of about 250 K.

    >>> import xlidar
    >>> tide = xlidar.simulate.Wave(0.02, "40 km", "12 h")
    >>> raw = xlidar.simulate.rayleigh(
    ...     nights=5, night_length="12 h", interval="1 h", atmosphere="ussa76", waves=tide
    ... )
    >>> result = raw.lidar.temperature().lidar.tides("12 h")
    >>> amplitude = result.tide_amplitude.sel(altitude=slice(38e3, 42e3)).mean()
    >>> print(f"{amplitude:.0f} K")
    5 K
    """
    seconds = np.atleast_1d(variable_in_si(periods, kinds.PERIOD, "periods").values).astype(float)
    with np.errstate(all="ignore"):
        cycles = _DAY / seconds
        whole = (cycles > 0.99) & (cycles < 24.01) & (np.abs(cycles - np.rint(cycles)) < 1e-3)
    if not (whole.all() and 0 < np.unique(cycles.round()).size == seconds.size):
        raise LidarError(
            "periods must be different whole fractions of a day, as '24 h' and '12 h' are."
        )
    asked = seconds.size
    seconds = np.r_[seconds, [one for one in _MAIN if not np.isclose(seconds, one, 1e-3).any()]]
    name = chosen_variables(data, "tides", variable)[0]
    if "time" not in data[name].dims:
        raise LidarError(f"tides needs profiles along time, but {name!r} has none. Give it those.")
    require(data, "tides", "longitude")
    data, nights = in_nights(data, "tides")
    note = scaled_to_reference(data, name, "tide")
    value, size = data.variables[name], 2 * seconds.size
    local = solar_time(data)
    local = local.copy(data=(local.values - local.values.astype("M8[D]")) / np.timedelta64(1, "s"))
    rows = size * size + size + 3
    sums = along_rows(
        functools.partial(_night_sums, seconds),
        {"value": value, "local": local, "flag": flag_beside(data, name)},
        "time",
        nights.edges,
        np.full(nights.dates.size, rows),
        {"sums": float},
        "_row",
    )["sums"]
    fields = along_rows(
        functools.partial(_fit, seconds, rows),
        {"sums": renamed(sums, "_row", "row")},
        "row",
        np.array([0, sums.sizes["_row"]]),
        np.array([seconds.size]),
        {
            **dict.fromkeys(_RESULTS, float),
            "number_of_nights": np.int32,
            "quality_flag": FLAG_DTYPE,
        },
        "period",
    )
    seconds = seconds[:asked]
    fields = {key: field.isel(period=slice(asked)) for key, field in fields.items()}
    fields["number_of_nights"] = fields["number_of_nights"].isel(period=0)
    return product(
        data.drop_vars(["time", "night", *WITNESSES], errors="ignore"),
        None,
        "tides",
        fields,
        coords={"period": xr.Variable("period", seconds, attributes("period"))},
        attrs=note,
        units=str(value.attrs.get("units", "1")),
        parameters={"variable": name, "periods": xr.Variable("period", seconds)},
    )


def _night_sums(periods: Array, value: Array, local: Array, flag: Array) -> dict[str, Array]:
    """One night's normal equations, without its mean; its squares, profiles and cautions."""
    present = np.isfinite(value)
    count = present.sum(axis=0)
    phase = 2 * np.pi * local / periods[:, None, None]
    series = np.where(present, np.broadcast_arrays(*np.cos(phase), *np.sin(phase), value), 0.0)
    series = (series - np.nan_to_num(series.sum(axis=1, keepdims=True) / count)) * present
    products = np.einsum("itc,jtc->ijc", series, series)
    normal, right, squares = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    cautions = cautions_of(flag, present)
    return {"sums": np.vstack([normal.reshape(-1, count.size), right, squares, count, cautions])}


def _fit(periods: Array, rows: int, sums: Array) -> dict[str, Array]:
    import scipy.special

    size = 2 * periods.size
    sums = sums.reshape(-1, rows, sums.shape[1]).transpose(0, 2, 1)
    normals = sums[..., : size * size].reshape(*sums.shape[:2], size, size)
    rights, (squares, counts, cautions) = (
        sums[..., size * size : -3],
        sums[..., -3:].transpose(2, 0, 1),
    )
    normal, right, used = normals.sum(axis=0), rights.sum(axis=0), counts > 1
    nights, profiles = used.sum(axis=0), (counts * used).sum(axis=0)
    freedom = profiles - nights - size
    solvable = (np.linalg.matrix_rank(normal, rtol=1e-10, hermitian=True) == size) & (freedom > 0)
    inverse = np.linalg.inv(np.where(solvable[:, None, None], normal, np.eye(size)))
    fitted = np.where(solvable[:, None], np.einsum("cij,cj->ci", inverse, right), np.nan)

    # Each night's pull on the fit; with few nights, what white residuals would give.
    pulls = np.einsum("cij,ncj->nci", inverse, rights - np.einsum("ncij,cj->nci", normals, fitted))
    # Widened by Student's factor, so that two uncertainties cover what they should.
    widening = nights / (nights - 1.0) * (scipy.special.stdtrit(nights - 1, 0.97725) / 2) ** 2
    between = np.einsum("nci,ncj->cij", pulls, pulls) * widening[:, None, None]
    residual = np.maximum(squares.sum(axis=0) - (fitted * right).sum(axis=1), 0) / freedom
    few = nights < _LEAST_NIGHTS
    covariance = np.where(few[:, None, None], inverse * residual[:, None, None], between)

    i, j = np.arange(periods.size), np.arange(periods.size, size)
    cosine, sine = fitted[:, i], fitted[:, j]
    squared, total = cosine**2 + sine**2, covariance[:, i, i] + covariance[:, j, j]
    along = cosine**2 * covariance[:, i, i] + sine**2 * covariance[:, j, j]
    along = np.nan_to_num((along + 2 * cosine * sine * covariance[:, i, j]) / squared)
    across = np.maximum(total - along, 0)
    # Noise across the tide's own direction can only lengthen it.
    amplitude = np.sqrt(np.maximum(squared - across, 0))
    turn = periods / (2 * np.pi)
    # Fieller's interval of two uncertainties, since the errors' ellipse is long and may be askew.
    skew = cosine * sine * (covariance[:, j, j] - covariance[:, i, i])
    skew = np.abs(skew + (cosine**2 - sine**2) * covariance[:, i, j]) / squared
    room = squared - 4 * along
    spread = np.arctan2(4 * skew + np.sqrt(16 * skew**2 + 4 * across * np.abs(room)), room) / 2
    inflation = np.sqrt((inverse[:, i, i] + inverse[:, j, j]) * profiles[:, None] / 4)
    flag = cautions_of(cautions, used)[:, None] | flag_where(
        amplitude**2 < 9 * total, Flag.WEAK_SIGNAL
    )
    flag |= flag_where((inflation > _MOST_INFLATION) | few[:, None], Flag.UNRESOLVED)
    return {
        "tide_amplitude": amplitude.T,
        "tide_amplitude_uncertainty": np.sqrt(along + 0 * amplitude).T,
        "tide_phase": (np.arctan2(sine, cosine) * turn % periods).T,
        "tide_phase_uncertainty": (spread * turn).T,
        "number_of_nights": nights,
        "quality_flag": np.where(solvable[:, None], flag, Flag.TOO_FEW_PROFILES.value).T,
    }
