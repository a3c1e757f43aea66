"""The tables of the aerosol retrievals that take two signals."""

import xarray as xr

from xlidar.model.instrument import coordinate_or
from xlidar.station.draft.channels import Choice, bin_height
from xlidar.station.draft.lines import guess


def raman_aerosol(data: xr.Dataset, choice: Choice) -> list[str]:
    """The table, if there is a Raman channel. It is a comment if that is too weak."""
    if choice.raman is None:
        return []
    elastic, raman = (one.high for one in choice.raman)
    ground, length = float(data.altitude[0]), max(5 * bin_height(data, 60), 300)
    smoothing = {
        f"{(ground + height) / 1e3:.0f} km": f"{factor * length:.0f} m"
        for height, factor in ((1.5e3, 1), (8e3, 4))
    }
    lines = [
        "[raman_aerosol]",
        guess("elastic", elastic.label, f"{elastic.wavelength:g} nm"),
        guess("raman", raman.label, f"{raman.wavelength:g} nm"),
        guess("smoothing", smoothing, "the length of the fit, by altitude"),
    ]
    notes = ['# overlap = "overlap.nc"  # a saved result of overlap_function, from another night']
    if not elastic.is_total:
        notes.append("# The elastic channel is parallel: dust and ice get too high a lidar ratio.")
    if choice.has_raman_signal:
        return ["", *lines, *notes]
    why = f"# {raman.label} has too little signal, as by day. Run init on a clear night to get:"
    return ["", why, *(f"# {line}" for line in lines)]


def depolarization(data: xr.Dataset, choice: Choice) -> list[str]:
    """The table, if there is a cross channel. It is a comment unless the files give the gain."""
    if choice.polarized is None:
        return []
    parallel, cross = (one.high.label for one in choice.polarized)
    basis = "by the header's polarization"
    lines = ["[depolarization]", guess("parallel", parallel, basis), guess("cross", cross, basis)]
    if coordinate_or(data.sel(channel=cross), "gain_ratio", float("nan")).notnull().any():
        return ["", "# The files give the gain ratio.", *lines]
    return [
        "",
        f"# Depolarization needs the gain of {cross} over that of {parallel}, which no file has.",
        "# Measure it with .lidar.depolarization_calibration(), from a +-45 degree pair or clean",
        "# air. Then write in the path of the saved result, and remove the # signs. A number",
        '# serves too, with a gain_ratio_uncertainty such as "5 %".',
        *(f"# {line}" for line in lines),
        '# gain_ratio = "calibration.nc"',
    ]
