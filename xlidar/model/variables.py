"""The table of variables and coordinates, from which every CF attribute is written."""

import re
from dataclasses import dataclass
from typing import Any

from xlidar.model.flags import flag_attributes
from xlidar.model.sources import COVARIANCE, SOURCES


@dataclass(frozen=True)
class Spec:
    """What a variable is."""

    long_name: str
    units: str | None = None
    standard_name: str | None = None
    #: True for a difference of temperatures, which converts without an offset.
    difference: bool = False
    #: True if the units are those of whatever the variable was made from.
    borrows_units: bool = False
    #: What follows those units, as for a rate.
    per: str = ""
    #: True for a variable from outside the package.
    registered: bool = False


COORDINATES = {
    "time": Spec("middle of the accumulation, UTC", None, "time"),
    "night": Spec("date of the evening on which the night began"),
    "altitude": Spec("altitude above sea level", "m", "altitude"),
    "geopotential_height": Spec("geopotential height", "m", "geopotential_height"),
    "kernel_altitude": Spec("altitude of the true temperature in an averaging kernel", "m"),
    "bin_altitude": Spec("altitude of a bin of the counts that were fitted", "m"),
    "source": Spec("source of uncertainty"),
    "range": Spec("distance along the beam", "m"),
    "channel": Spec("channel"),
    "shots": Spec("number of laser shots", "1"),
    "duration": Spec("length of the accumulation", "s"),
    "estimated_shots": Spec("laser shots in a profile that was combined outside xlidar", "1"),
    "window_length": Spec("length of the sliding window that a profile was made from", "s"),
    "start_offset": Spec("start of the summed or averaged profiles, from their time", "s"),
    "end_offset": Spec("end of the summed or averaged profiles, from their time", "s"),
    "time_bounds": Spec("start and end of the summed or averaged profiles"),
    "witness": Spec("sign that the data have had witnesses", "1"),
    "time_witness": Spec("codes that a sum or interpolation of profiles spoils", "1"),
    "altitude_witness": Spec("codes that a sum or interpolation of bins spoils", "1"),
    "wavelength": Spec("wavelength", "m", "radiation_wavelength"),
    "emitted_wavelength": Spec("wavelength of the laser", "m"),
    "polarization": Spec("polarization"),
    "crosstalk_g": Spec("G of a channel that sees G + H a of the echo", "1"),
    "crosstalk_h": Spec("H of a channel that sees G + H a of the echo", "1"),
    "molecular_depolarization": Spec("depolarization ratio of clean air behind the filter", "1"),
    "detection": Spec("kind of detection: photon or analog"),
    "millivolts_per_count": Spec("analog signal of one count in one shot", "mV"),
    "bin_shift": Spec("lag of the signal in primary bins, not applied", "1"),
    "pulse_energy": Spec("energy of one laser pulse", "J"),
    "latitude": Spec("latitude of the station", "degrees_north", "latitude"),
    "longitude": Spec("longitude of the station", "degrees_east", "longitude"),
    "divide_at": Spec("mean solar time at which runs are divided: noon or midnight"),
    "site": Spec("name of the site"),
    "station_altitude": Spec("altitude of the station", "m", "surface_altitude"),
    "zenith_angle": Spec("zenith angle of the beam", "degree", "zenith_angle"),
    "corrected_dead_time": Spec("dead time for which the counts were corrected", "s"),
    "vertical_resolution": Spec("full width at half maximum of the impulse response", "m"),
    "vertical_resolution_cutoff": Spec("half the wavelength at which the gain is 0.5", "m"),
    "smoothing": Spec("width of the smoothing", "m"),
    "window_bottom": Spec("lower end of the calibration window", "m"),
    "window_top": Spec("upper end of the calibration window", "m"),
    "a_error": Spec("relative error of a", "1"),
    "b_error": Spec("error of b, relative to its size", "1"),
    "month": Spec("month of the year"),
    "season": Spec("season, by the initials of its months"),
    "year": Spec("year"),
    "bin_length": Spec("length along the beam over which a bin counts", "m"),
    "layer": Spec("rank of the cloud layer, from 0 for the lowest"),
    "wave": Spec("rank of the wave in its night, from 0"),
    "wavelength_bin": Spec("middle of a class of vertical wavelength", "m"),
    "period_bin": Spec("middle of a class of period", "s"),
    "regressor": Spec("name of a series that is fitted beside the trend"),
    "regressor_units": Spec("units of the regressor, for each of which a response is given"),
    "wavenumber": Spec("vertical wavenumber, in cycles per metre", "m-1"),
    "frequency": Spec("frequency, in cycles per second", "s-1"),
}

# To pint a "decade" is a factor of ten; this spelling is ten years to it and to UDUNITS.
_PER_DECADE = "dekayear-1"
_AEROSOL = "due_to_ambient_aerosol_particles"
_BACKSCATTER = "volume_backwards_scattering_coefficient"
_EXTINCTION = "volume_extinction_coefficient"

VARIABLES = {
    "counts": Spec("counts", "count"),
    "background": Spec("background counts in a bin", "count"),
    "dead_time": Spec("dead time of the counter", "s"),
    "misfit": Spec("chi-square of the fit for each degree of freedom", "1"),
    "profile_valid": Spec("whether the profile passed screening"),
    "relative_level": Spec("signal of a shot, over that of good profiles", "1"),
    "relative_slope": Spec("logarithmic slope of the signal, over that of good profiles", "1"),
    "relative_background": Spec("background of a shot, over that of good profiles", "1"),
    "glue_scale": Spec("signal of the low channel over that of the high one", "1"),
    "glue_bottom": Spec("lower end of the glue window", "m"),
    "glue_top": Spec("upper end of the glue window", "m"),
    "gain_ratio": Spec("gain of the cross channel over that of the parallel one", "1"),
    "snr": Spec("signal-to-noise ratio", "1"),
    "range_corrected_signal": Spec("range-corrected signal", "count m2"),
    "air_density": Spec("air density", "kg m-3", "air_density"),
    "number_density": Spec("number density of air", "m-3"),
    "relative_density": Spec("relative air density", "1"),
    "reference_altitude": Spec("middle of the reference window", "m"),
    "air_temperature": Spec("air temperature", "K", "air_temperature"),
    "air_pressure": Spec("air pressure", "Pa", "air_pressure"),
    "seed_altitude": Spec("altitude at which the integration starts", "m"),
    "top_altitude": Spec("highest altitude of the profile or wave", "m"),
    "prior_temperature": Spec("prior air temperature", "K"),
    "kernel_prior": Spec("prior air temperature, at every altitude of the kernel", "K"),
    "averaging_kernel": Spec("change of the retrieved temperature with the true one", "1"),
    "measurement_response": Spec("sum of a row of the averaging kernel", "1"),
    "degrees_of_freedom": Spec("number of independent temperatures that the counts tell", "1"),
    "cost": Spec("chi-square of the counts and the prior, for each bin", "1"),
    "iterations": Spec("number of iterations of the fit", "1"),
    "converged": Spec("whether the fit converged"),
    "fit_residual": Spec("counts less the fit, over their noise", "1"),
    "channel_bottom": Spec("lowest altitude at which the channel is used", "m"),
    "perturbation": Spec("relative perturbation", "1"),
    "vertical_spectrum": Spec("vertical wavenumber spectrum", "m"),
    "mean_vertical_spectrum": Spec("nightly mean vertical wavenumber spectrum", "m"),
    "vertical_noise_floor": Spec("photon noise in the mean vertical spectrum", "m"),
    "frequency_spectrum": Spec("frequency spectrum", "s"),
    "mean_frequency_spectrum": Spec("frequency spectrum, averaged over altitude", "s"),
    "frequency_noise_floor": Spec("photon noise in the mean frequency spectrum", "s"),
    "dominant_wavelength": Spec("dominant vertical wavelength", "m"),
    "dominant_period": Spec("dominant period", "s"),
    "background_profile": Spec("background of the perturbation", borrows_units=True),
    "is_gravity_wave": Spec("whether the slot holds a gravity wave"),
    "is_tide": Spec("whether the slot holds a wave that is too deep for a gravity wave"),
    "vertical_wavelength": Spec("vertical wavelength", "m"),
    "period": Spec("observed period", "s"),
    "period_resolved": Spec("whether the wave was seen for a whole period"),
    "amplitude": Spec("relative amplitude", "1"),
    "amplitude_growth": Spec("relative growth of the amplitude with altitude", "m-1"),
    "vertical_phase_speed": Spec("vertical phase speed, positive upward", "m s-1"),
    "false_alarm_probability": Spec("chance of a wave as strong in noise alone", "1"),
    "start_time": Spec("time from which the wave is seen, UTC"),
    "end_time": Spec("time up to which the wave is seen, UTC"),
    "bottom_altitude": Spec("lowest altitude of the wave", "m"),
    "hours_analysed": Spec("time analysed", "h"),
    "nights_analysed": Spec("number of nights analysed", "1"),
    "event_count": Spec("number of gravity waves", "1"),
    "occurrence_rate": Spec("share of the nights with a gravity wave", "1"),
    "events_per_hour": Spec("gravity waves for each hour analysed", "h-1"),
    "mean_vertical_wavelength": Spec("mean vertical wavelength", "m"),
    "mean_period": Spec("mean observed period", "s"),
    "mean_amplitude": Spec("mean relative amplitude", "1"),
    "wavelength_histogram": Spec("gravity waves by vertical wavelength", "1"),
    "period_histogram": Spec("gravity waves by period", "1"),
    "resolved_period_histogram": Spec("gravity waves with a resolved period, by period", "1"),
    "buoyancy_frequency_squared": Spec(
        "square of the buoyancy frequency", "s-2", "square_of_brunt_vaisala_frequency_in_air"
    ),
    "potential_energy": Spec("potential energy of the waves, per mass", "J kg-1"),
    "mean_potential_energy": Spec("potential energy, averaged over altitude", "J kg-1"),
    "noise_energy": Spec("potential energy that photon noise mimics", "J kg-1"),
    "coverage": Spec("share of the altitudes asked for that a column value holds", "1"),
    "shortest_period": Spec("shortest period of the waves that the energy holds", "s"),
    "longest_period": Spec("longest period of the waves that the energy holds", "s"),
    "a": Spec("Raman calibration constant a", "K", difference=True),
    "b": Spec("Raman calibration constant b", "1"),
    "c": Spec("Raman calibration constant c", "K2"),
    "ab_covariance": Spec("covariance of a and b", "K", difference=True),
    "ac_covariance": Spec("covariance of a and c", "K3"),
    "bc_covariance": Spec("covariance of b and c", "K2"),
    "a_change": Spec("relative change of a", "1"),
    "b_change": Spec("change of b, relative to its size", "1"),
    "mean_temperature": Spec("mean temperature of the sonde in the window", "K"),
    "sonde_uncertainty": Spec("error that the sonde may have throughout", "K", difference=True),
    "error_altitude": Spec("altitude up to which the photon noise is within the limit", "m"),
    "best_smoothing": Spec("smoothing with the least deviation", "m"),
    "best_window_bottom": Spec("lower end of the window with the least deviation", "m"),
    "best_window_top": Spec("upper end of the window with the least deviation", "m"),
    "share_within": Spec("share of the errors that leave the temperature within tolerance", "1"),
    "lidar_constant": Spec("lidar constant, for one bin", "m3 sr J-1"),
    "lidar_constant_profile": Spec("lidar constant from each bin of the window", "m3 sr J-1"),
    "mean_lidar_constant": Spec("mean lidar constant", "m3 sr J-1"),
    "lidar_constant_spread": Spec("standard deviation of the lidar constants", "m3 sr J-1"),
    "calibration_count": Spec("number of calibrations in the mean", "1"),
    "aod": Spec("aerosol optical depth", "1", f"atmosphere_optical_thickness_{_AEROSOL}"),
    "angstrom_exponent": Spec(
        "Angstrom exponent, 440-870 nm", "1", "angstrom_exponent_of_ambient_aerosol_in_air"
    ),
    "effective_lidar_ratio": Spec("lidar ratio of aerosol and air together", "sr"),
    "aerosol_backscatter": Spec(
        "aerosol backscatter coefficient",
        "m-1 sr-1",
        f"{_BACKSCATTER}_of_radiative_flux_by_ranging_instrument_in_air_{_AEROSOL}",
    ),
    "aerosol_extinction": Spec(
        "aerosol extinction coefficient",
        "m-1",
        f"{_EXTINCTION}_of_radiative_flux_in_air_{_AEROSOL}",
    ),
    "aerosol_lidar_ratio": Spec(
        "aerosol lidar ratio",
        "sr",
        f"ratio_of_{_EXTINCTION}_to_{_BACKSCATTER}_by_ranging_instrument_in_air_{_AEROSOL}",
    ),
    "backscatter_ratio": Spec("backscatter of aerosol and air over that of air", "1"),
    "overlap": Spec("share of the beam that the telescope sees", "1"),
    "volume_depolarization": Spec("linear depolarization ratio of air and particles", "1"),
    "particle_depolarization": Spec("linear depolarization ratio of the particles", "1"),
    "reference_bottom": Spec("lower end of the window of clean air", "m"),
    "reference_top": Spec("upper end of the window of clean air", "m"),
    "full_overlap": Spec("range from which the signal is used", "m"),
    "reference_valid": Spec("whether the window of clean air passed its tests"),
    "reference_slope": Spec("relative slope of the signal against clean air, in the window", "m-1"),
    "reference_misfit": Spec("chi-square about that slope, for each degree of freedom", "1"),
    "reference_deficit": Spec("share by which a signal under the window is lower than air's", "1"),
    "attenuated_backscatter_ratio": Spec("signal over that of clean air, 1 in the window", "1"),
    "molecular_attenuated_backscatter": Spec("attenuated backscatter of clean air", "m-1 sr-1"),
    "cloud": Spec("whether the bin is in cloud"),
    "cloud_base": Spec("altitude of the cloud base", "m", "cloud_base_altitude"),
    "cloud_top": Spec("altitude of the cloud top", "m", "cloud_top_altitude"),
    "cloud_optical_depth": Spec(
        "cloud optical depth", "1", "atmosphere_optical_thickness_due_to_cloud"
    ),
    "number_of_nights": Spec("number of nights", "1"),
    "relative_anomaly": Spec("relative departure from the climatology", "1"),
    "relative_trend": Spec("relative trend per decade", _PER_DECADE),
    "autocorrelation": Spec("correlation of the residuals from one month to the next", "1"),
    "regressor_correlation": Spec("correlation of the regressor with time", "1"),
    "tide_amplitude": Spec("amplitude of the tide", borrows_units=True, difference=True),
    "tide_phase": Spec("local solar time of the tide's maximum", "s"),
    "reference": Spec("reference", borrows_units=True),
    "difference": Spec("lidar less reference", borrows_units=True, difference=True),
    "ratio": Spec("lidar over reference", "1"),
    "mean_difference": Spec("mean difference", borrows_units=True, difference=True),
    "mean_absolute_difference": Spec(
        "mean absolute difference", borrows_units=True, difference=True
    ),
    "rms_difference": Spec("root mean square difference", borrows_units=True, difference=True),
    "max_absolute_difference": Spec(
        "largest absolute difference", borrows_units=True, difference=True
    ),
    "mean_ratio": Spec("mean ratio", "1"),
    "min_ratio": Spec("smallest ratio", "1"),
    "max_ratio": Spec("largest ratio", "1"),
    "distance": Spec("distance to the reference", "m"),
    "time_offset": Spec("time by which the reference is later", "s"),
    "true_temperature": Spec("simulated true air temperature", "K"),
    "true_density": Spec("simulated true air density", "kg m-3"),
    "true_aerosol_extinction": Spec("simulated true aerosol extinction coefficient", "m-1"),
    "true_aerosol_backscatter": Spec("simulated true aerosol backscatter coefficient", "m-1 sr-1"),
    "true_volume_depolarization": Spec("simulated true volume depolarization ratio", "1"),
    "true_particle_depolarization": Spec("simulated true particle depolarization ratio", "1"),
    "true_backscatter_ratio": Spec("simulated true backscatter ratio", "1"),
    "true_aod": Spec("simulated true aerosol optical depth", "1"),
    "true_lidar_constant": Spec("simulated true lidar constant, for one bin", "m3 sr J-1"),
    "true_overlap": Spec("simulated true overlap", "1"),
}

#: An attribute that keeps a registered variable from being taken for one of ours when reopened.
REGISTERED = "defined_with"

#: The flag of a product, and that of the column values beside its profiles.
FLAGS = ("quality_flag", "column_flag")

#: Coordinates that exist only within a call, and hold what was found of its input: the factor for
#: the variance of its noise, how many profiles share their noise, and the factor for its shots.
LEVEL, OVERLAP, SUMMED = FINDINGS = ("_level_of_noise", "_overlap", "_summed")

_COMPANIONS = {
    "uncertainty": "combined standard uncertainty of {}",
    "uncertainty_random": "standard uncertainty of {} from photon noise",
    "uncertainty_calibration": "standard uncertainty of {} from the calibration",
    "uncertainty_smoothing": "standard uncertainty of {} from the smoothing by its kernel",
    "standard_error": "standard error of the mean {}",
    "spread": "standard deviation of {} from night to night",
    "budget": "standard uncertainty of {} by source",
    "noise": "standard deviation of the bin-to-bin noise of {}",
    **{
        f"error_{name}": f"signed error of {{}} from {source.description}"
        for name, source in SOURCES.items()
    },
    **{
        f"error_{name}{COVARIANCE}": f"covariance of the noise of {{}} with {source.description}"
        for name, source in SOURCES.items()
        if source.random
    },
}
#: Values in their own right, which any variable can have.
_DERIVED = {
    "anomaly": "departure of {} from its climatology",
    "trend": "trend of {} per decade",
    "response": "response of {} to a unit of the regressor",
    "annual_amplitude": "annual amplitude of {}",
    "semiannual_amplitude": "semi-annual amplitude of {}",
}
_DERIVED_NAME = re.compile(rf"(\w+?)_({'|'.join(_DERIVED)})")
_COMPANION_NAME = re.compile(rf"(\w+?)_({'|'.join(_COMPANIONS)})")


def parent_of(name: str) -> str | None:
    """The variable whose uncertainty or error this one holds, if it is such a companion."""
    match = _COMPANION_NAME.fullmatch(name)
    return match[1] if match else None


def spec_of(name: str) -> Spec | None:
    """The record of a variable, a coordinate or a companion; None if it is none of ours."""
    if spec := VARIABLES.get(name) or COORDINATES.get(name):
        return spec
    match = _COMPANION_NAME.fullmatch(name) or _DERIVED_NAME.fullmatch(name)
    spec = None if match is None or match[1] in COORDINATES else spec_of(match[1])
    if match is None or spec is None:
        return None
    role = match[2]
    standard = spec.standard_name and role == "uncertainty"
    per = f" {_PER_DECADE}" if role == "trend" else ""
    return Spec(
        {**_COMPANIONS, **_DERIVED}[role].format(spec.long_name),
        spec.units and f"{spec.units}{per}".removeprefix("1 "),
        f"{spec.standard_name} standard_error" if standard else None,
        difference=True,
        borrows_units=spec.borrows_units,
        per=spec.per + per,
    )


def attributes(name: str, borrowed_units: str | None = None) -> dict[str, Any]:
    """The CF attributes of one of our variables or coordinates."""
    if name in FLAGS:
        return flag_attributes()
    spec = spec_of(name)
    if spec is None:
        raise KeyError(name)
    units = f"{borrowed_units}{spec.per}" if spec.borrows_units and borrowed_units else spec.units
    attrs = {"long_name": spec.long_name, "units": units, "standard_name": spec.standard_name}
    if str(units).split()[0] in ("K", "K2", "K3"):
        attrs["units_metadata"] = (
            f"temperature: {'difference' if spec.difference or units != 'K' else 'on_scale'}"
        )
    if name in ("time", "night", "start_time", "end_time"):
        attrs["units_metadata"] = "leap_seconds: none"
    if spec.registered:
        attrs[REGISTERED] = "xlidar.extend"
    if name == "altitude":
        attrs |= {"positive": "up", "axis": "Z"}
    return {key: value for key, value in attrs.items() if value is not None}
