"""Air density from the molecular echo."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from xlidar.atmosphere import standard
from xlidar.atmosphere.optics import SODIUM_LAYER, WITHOUT_OZONE, in_sodium_layer, resolve_optics
from xlidar.atmosphere.reference import resolve
from xlidar.engine.blocks import Inputs, map_profiles
from xlidar.engine.chains import Step
from xlidar.engine.operation import operation, product
from xlidar.model import arguments as kinds
from xlidar.model.arguments import all_in_si, bins_in, in_si, is_window, span, window_in_si
from xlidar.model.axes import altitudes
from xlidar.model.errors import LidarError
from xlidar.model.instrument import coordinate_or, peek, require
from xlidar.model.packed import Output
from xlidar.model.recognition import input_name, refuse_after
from xlidar.model.types import Array, Physical
from xlidar.model.variables import attributes
from xlidar.physics.constants import MOLECULE_MASS
from xlidar.rayleigh import normalization
from xlidar.rayleigh.aerosol_share import without_aerosol
from xlidar.rayleigh.density_errors import SOURCES, Doubts
from xlidar.rayleigh.scaling import Scaling
from xlidar.rayleigh.survey import Survey, Window
from xlidar.signal.backscatter_ratio import given_ratio
from xlidar.signal.fitness import AIR, blanked, unfit_for, without_wavelength
from xlidar.signal.range_correction import CORRECTED, SIGNALS
from xlidar.signal.subtract_background import without_background
from xlidar.uncertainty.budget import budget_outputs, stacked
from xlidar.uncertainty.noise import pack, sources_of
from xlidar.uncertainty.profiles import no_totals, profile_outputs

P = ParamSpec("P")

#: The depth of the reference window: for a profile, and for a value that holds at one altitude.
_WINDOW, _POINT_WINDOW = 5e3, 1e3
#: Above this the air is usually free of aerosol.
_BOTTOM = 25e3
#: Where `density` leaves its step, if `mass_density` is under way.
_WAITING: contextvars.ContextVar[list[Step] | None] = contextvars.ContextVar(
    "waiting", default=None
)


def _with_number_density(function: Callable[P, xr.Dataset]) -> Callable[P, xr.Dataset]:
    @functools.wraps(function)
    def both(*args: P.args, **kwargs: P.kwargs) -> xr.Dataset:
        result, added = function(*args, **kwargs), {}
        for role in ("", "_uncertainty", "_uncertainty_random"):
            mass, name = result.variables[f"air_density{role}"], f"number_density{role}"
            own = attributes(f"air_density{role}")
            attrs = attributes(name) | {k: v for k, v in mass.attrs.items() if k not in own}
            if tied := attrs.get("ancillary_variables"):
                attrs["ancillary_variables"] = tied.replace("air_density", "number_density")
            added[name] = xr.Variable(mass.dims, mass.data / MOLECULE_MASS, attrs)
        return result.assign(added)

    return both


@operation
@_with_number_density
def density(
    data: xr.Dataset,
    ref: Any = None,
    *,
    ref_altitude: Physical = None,
    ref_window: Physical = None,
    bottom: Physical = "auto",
    top: Physical = "120 km",
    extinction: bool = True,
    ozone: Any = "standard",
    backscatter_ratio: xr.DataArray | xr.Dataset | None = None,
    lidar_ratio: Physical = "50 sr",
    lidar_ratio_uncertainty: Physical = 0.3,
    ref_uncertainty: Physical = 0.05,
    ozone_uncertainty: Physical = 0.1,
    extinction_uncertainty: Physical = 0.02,
    rayleigh_cross_section: Physical = None,
    ozone_cross_section: Physical = None,
    snr_threshold: float = 5.0,
    min_snr: float = 5.0,
    tolerance: float = 1e-5,
    budget: bool = False,
) -> xr.Dataset:
    """Air density from counts, in clean air or with a known aerosol (Chen et al. 2015).

    The density is ``S r**2 exp(2 tau)``, scaled so that its sum over a window equals the
    reference's. S is the signal, r the range and tau the optical depth of air and ozone along
    the beam, which is found by iteration. The background is subtracted first if it has not been.
    A `range_corrected_signal` serves as well, and a `relative_density` is only scaled. Thin layers
    are flagged `CLOUD`.

    Parameters
    ----------
    ref
        A model's name, a profile, or a mass or number density that holds at `ref_altitude`.
        By default NRLMSISE-00 where time and place are known, else the 1976 standard.
    ref_altitude
        The middle of the reference window, or its two ends, or ``"snr"`` for the altitude at
        which a bin's signal-to-noise ratio falls to `snr_threshold`. By default 40 km, or as
        near as the window's noise stays under 2 % and the gate is open.
    ref_window
        The depth of that window: by default 5 km, or 1 km around a single value.
    bottom, top
        The altitudes to retrieve; None for the end of the data. ``"auto"`` is 25 km, or where a
        gate or chopper is fully open if that is higher; under a bottom of your own, the bins that
        it dims are kept and flagged. At 589 nm the retrieval ends under the sodium layer, at 80 km.
    extinction
        Correct for molecular extinction.
    ozone
        ``"standard"`` for the 1976 mid-latitude profile, a number-density profile, or None.
    backscatter_ratio
        A profile, such as the result of `raman_aerosol`, by which the aerosol's backscatter and
        extinction are taken out. Each profile takes the one nearest in time. Over its top, and
        aloft where it shows only noise, the air is taken as clean.
    lidar_ratio, lidar_ratio_uncertainty
        Of that aerosol, for its extinction; and the relative standard uncertainty of it.
    ref_uncertainty, ozone_uncertainty, extinction_uncertainty
        Relative standard uncertainties of the reference, of ozone absorption and of the
        molecular cross-section.
    rayleigh_cross_section, ozone_cross_section
        Replace the values that follow from the wavelength.
    snr_threshold
        Bins with a lower signal-to-noise ratio are flagged as weak, and kept.
    min_snr
        A profile whose whole reference window has a lower ratio is NaN.
    tolerance
        The iteration ends when the density changes by less than this fraction.
    budget
        Also give `air_density_budget`, the uncertainty by source.

    Returns
    -------
    xarray.Dataset
        `air_density` and `number_density`, with uncertainties and flag; `reference_altitude`.

    References
    ----------
    - Chen et al. (2015), Acta Photonica Sinica 44, 0501001, doi:10.3788/gzxb20154405.0501001.
    - Leblanc et al. (2016), Atmos. Meas. Tech. 9, 4079: the NDACC uncertainty budget.

    Examples
    --------
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="1 h")
    >>> density = raw.lidar.integrate("night").lidar.density()
    >>> level = density.sel(altitude=30e3, method="nearest").squeeze()
    >>> print(f"{level.air_density:.4f} +- {level.air_density_uncertainty:.4f} kg m-3")
    0.0189 +- 0.0009 kg m-3
    """
    if "air_density" in data.data_vars:
        refuse_after(data, "air_density", "density")
    name = input_name(data, "density", "counts", "relative_density", CORRECTED)
    altitude = altitudes(data)
    if name in SIGNALS:
        require(data, "density", "wavelength", "range")
        unfit = unfit_for(data, "density", AIR)
        name, data = "counts", blanked(without_background(data, "density", totals=False), unfit)
        distance, served = data.variables["range"], without_wavelength(data, unfit)
    elif backscatter_ratio is not None:
        raise LidarError(
            "backscatter_ratio corrects a lidar's signal, but the data hold a relative density. "
            "Give the counts or the range-corrected signal, or leave it out."
        )
    else:
        extinction, ozone, distance = False, None, xr.Variable((), 1.0)
        data = served = data.drop_vars("wavelength", errors="ignore")
    from_gate = isinstance(bottom, str) and bottom == "auto"
    bottom = _BOTTOM if from_gate else bottom
    low = altitude[0] if bottom is None else in_si(bottom, kinds.ALTITUDE, "bottom")
    high = standard.TOP if top is None else in_si(top, kinds.ALTITUDE, "top")
    wavelength = peek(coordinate_or(data, "wavelength", np.nan))
    if wavelength is not None and in_sodium_layer(wavelength, np.array(SODIUM_LAYER[0])).all():
        high = min(high, SODIUM_LAYER[0] - 0.01)
    fix = "Give a bottom and a top with more of the data between them."
    bins = bins_in((low, min(high, standard.TOP)), altitude, "bottom to top", least=2, fix=fix)
    middle, depth = _reference_window(ref_altitude, ref_window, altitude[bins])
    at = xr.Variable((), middle) if isinstance(middle, float) else None
    reference = resolve(ref, data, "ref", "air_density", at=at, at_argument="ref_altitude")
    if depth is None:
        depth = _POINT_WINDOW if reference.is_point else _WINDOW
    needed = (middle, middle) if isinstance(middle, float) else altitude[bins][[0, -1]]
    asked_by = "bottom or top" if at is None else "ref_altitude"
    reference.check_covers(needed[0], needed[1], "ref", asked_by)
    optics, described = resolve_optics(
        served,
        extinction=extinction,
        ozone=ozone,
        rayleigh_cross_section=rayleigh_cross_section,
        ozone_cross_section=ozone_cross_section,
        fix=f"Give this wavelength's as ozone_cross_section, with its units. {WITHOUT_OZONE}",
    )
    numbers = all_in_si(
        ref_uncertainty=(ref_uncertainty, kinds.FRACTION),
        ozone_uncertainty=(ozone_uncertainty, kinds.FRACTION),
        extinction_uncertainty=(extinction_uncertainty, kinds.FRACTION),
        snr_threshold=(snr_threshold, kinds.NUMBER),
        min_snr=(min_snr, kinds.NUMBER),
        tolerance=(tolerance, kinds.FRACTION),
    )
    ratio = None if backscatter_ratio is None else given_ratio(backscatter_ratio, data)
    if ratio is not None:
        aerosol = all_in_si(
            lidar_ratio=(lidar_ratio, kinds.LIDAR_RATIO),
            lidar_ratio_uncertainty=(lidar_ratio_uncertainty, kinds.FRACTION),
        )
        data = without_aerosol(data, ratio, reference.column, **aerosol)
        described |= {"backscatter_ratio": ratio.label, **aerosol}
    settings = normalization.Settings(
        Survey.on(
            altitude,
            bins,
            Window(middle, depth, reference.covers),
            numbers["snr_threshold"],
            is_echo=name == "counts",
            from_gate=from_gate,
        ),
        Scaling.on(altitude, bins, depth, numbers["tolerance"], is_point=reference.is_point),
        Doubts(*(numbers[f"{of}_uncertainty"] for of in Doubts._fields)),
        numbers["min_snr"],
        ratio_bins=0.0 if ratio is None else ratio.correlated_bins,
        budget=budget,
    )
    sources = [*sources_of(data, name), *SOURCES]
    outputs = {**profile_outputs("air_density", sources), "reference_altitude": Output(())}
    outputs |= budget_outputs("air_density", sources) if budget else {}
    kernel = functools.partial(normalization.retrieve, settings)
    inputs: Inputs = {
        "signal": pack(data, name),
        "distance": distance,
        "optics": optics,
        "reference": reference.column,
    }
    if (waiting := _WAITING.get()) is None:
        fields = map_profiles(kernel, inputs, outputs)
    else:
        waiting.append(Step(kernel, inputs, outputs | no_totals("air_density")))
        fields = waiting[-1].outline()
    coords = stacked(fields, "air_density")
    parameters = {
        "ref": reference.label,
        "ref_altitude": middle or "40 km, or as the signal allows",
        "ref_window": depth,
        "bottom": float(low),
        "top": high,
        **described,
        **numbers,
    }
    attrs = {"retrieved_between": altitude[bins][[0, -1]]}
    return product(data, name, "density", fields, coords=coords, attrs=attrs, parameters=parameters)


def mass_density(data: xr.Dataset, **options: Any) -> tuple[xr.Dataset, Step]:
    """For an operation that goes on from `density`: its outline, and the step to be `chained`."""
    waiting: list[Step] = []
    token = _WAITING.set(waiting)
    try:
        return inspect.unwrap(density)(data, **options), waiting[0]
    finally:
        _WAITING.reset(token)


def _reference_window(
    ref_altitude: Physical, ref_window: Physical, altitude: Array
) -> tuple[float | str | None, float | None]:
    """The middle and the depth of the reference window, as far as the arguments fix them."""
    depth = None if ref_window is None else in_si(ref_window, kinds.DEPTH, "ref_window")
    if ref_altitude is None or (isinstance(ref_altitude, str) and ref_altitude == "snr"):
        return ref_altitude, depth
    if is_window(ref_altitude):
        if depth is not None:
            raise LidarError("ref_altitude already gives both ends. Leave ref_window out.")
        ends = window_in_si(ref_altitude, kinds.ALTITUDE, "ref_altitude")
        middle, depth = float(np.mean(ends)), ends[1] - ends[0]
    else:
        middle = in_si(ref_altitude, kinds.ALTITUDE, "ref_altitude")
    slack = (altitude[1] - altitude[0]) / 2
    if not altitude[0] - slack < middle < altitude[-1] + slack:
        raise LidarError(
            f"ref_altitude is {middle / 1e3:g} km, outside the data between bottom and top "
            f"({span(altitude[0], altitude[-1])}). Move ref_altitude inside, or change those."
        )
    return middle, depth
