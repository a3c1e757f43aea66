"""Every product has its figure, and the named figures show the right numbers."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xlidar
from tests.test_conformance import CASES, PHOTOMETER, eager, overpasses
from xlidar import LidarError

DOCS = Path(__file__).parents[2] / "docs"

#: Words that the labels of each method's figure must hold; "Counts" for the others.
LABELS = {
    "estimate_dead_time": "(ns)",
    "integrate-density": "Air density",
    "integrate-temperature": "Air temperature",
    "integrate-aod": "Aerosol optical depth",
    "optimal_temperature": "Air temperature",
    "integrate-estimates": "Air temperature",
    "regrid-temperature": "Air temperature",
    "mask": "Air density",
    "tides": "Amplitude of the tide (K)",
    "smooth-density": "Air density",
    "smooth-temperature": "Air temperature",
    "compare": "Lidar less reference (K)",
    "compare-profiles": "Lidar over reference",
    "compare-aod": "Aerosol optical depth",
    "cloud_mask": "Cloud mask",
    "snr": "Signal-to-noise",
    "range_corrected": "Range-corrected",
    "density": "Air density",
    "temperature": "Air temperature",
    "perturbation": "perturbation (%)",
    "gw_spectrum": "cycles/km",
    "gw_events": "Observed period (h)",
    "gw_energy": "Potential energy (J kg⁻¹)",
    "gw_statistics": "Gravity waves",
    "raman_calibration": "Constant a (K)",
    "raman_temperature": "Air temperature",
    "raman_scan": "Smoothing (km)",
    "raman_sensitivity": "Error of a (%)",
    "raman_stability": "Change of a (%)",
    "lidar_constant": "Lidar constant",
    "aod": "Aerosol optical depth",
    "column_lidar_ratio": "lidar ratio (sr)",
    "fernald": "backscatter coefficient (Mm⁻¹ sr⁻¹)",
    "raman_aerosol": "extinction coefficient (km⁻¹)",
    "overlap_function": "Overlap",
    "depolarization": "Volume depolarization ratio",
    "depolarization_calibration": "Gain ratio",
    "climatology": "Month",
    "climatology-season": "Air temperature",
    "climatology-weights": "Air temperature",
    "climatology-all": "Air density",
    "climatology-events": "Observed period (h)",
    "anomaly": "Air temperature anomaly (K)",
    "trend": "per decade (K)",
}


def one_channel(case):
    return eager(case).isel(channel=0, missing_dims="ignore")


def drawn(data, *kind, **options):
    return data.lidar.plot(*kind, ax=Figure().subplots(), **options)


def labels(artist):
    return " ".join(ax.get_xlabel() + ax.get_ylabel() for ax in artist.figure.axes)


def legend(artist):
    return [text.get_text() for text in artist.axes.get_legend().get_texts()]


@pytest.mark.parametrize("case", CASES)
def test_every_product_has_its_figure(case):
    expected = LABELS.get(case) or LABELS.get(case.split("-")[0], "Counts")
    assert expected in labels(drawn(one_channel(case))[0])


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("temperature", "budget"),
        ("aod", "budget"),
        ("screen", "screening"),
        ("perturbation", "waterfall"),
        ("gw_events", "gw_histograms"),
        ("gw_events", None),
        ("gw_energy", None),
        ("raman_scan", None),
        ("raman_sensitivity", None),
        ("compare-aod", None),
        ("compare", None),
        ("compare-profiles", "difference"),
        ("fernald", None),
    ],
)
def test_lazy_quantified_and_empty_input(case, kind):
    data = one_channel(case)
    plain, lazy = (drawn(d, kind)[0] for d in (data, data.chunk().lidar.quantify()))
    assert labels(lazy) == labels(plain)
    assert lazy.axes.get_xlim() == plain.axes.get_xlim()
    assert lazy.axes.get_ylim() == plain.axes.get_ylim()
    blanked = {
        n: v.copy(data=v.values * (np.nan if v.dtype.kind == "f" else False))
        for n, v in data.data_vars.items()
        if v.dtype.kind in "fb"
    }
    ax = Figure().subplots()
    data.assign(blanked).lidar.plot(kind, ax=ax)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] in (["no values"], ["no waves"])


def test_references_are_those_of_compare():
    profile = one_channel("temperature").isel(time=0)
    given = {r"$\model$": "msis00", "satellite": overpasses()}
    (line,) = drawn(profile, reference=given, flags=[])
    assert legend(line) == ["lidar", *given]
    line.figure.draw_without_rendering()
    for reference, shown in zip(given.values(), line.axes.lines[1:], strict=True):
        expected = profile.lidar.compare(reference).reference.values
        held = np.isfinite(expected)
        assert held.sum() > 50
        np.testing.assert_allclose(shown.get_xdata()[held], expected[held], rtol=1e-4)


def test_noise_above_the_signal_sets_no_limits():
    z = np.arange(0, 60e3, 100)
    noise = 0.1 * np.exp(z / 3e3)
    values = 290 - 6.5e-3 * z + noise * np.random.default_rng(0).normal(size=z.size)
    data = xr.Dataset(
        {
            "air_temperature": ("altitude", values),
            "air_temperature_uncertainty": ("altitude", noise),
        },
        {"altitude": z},
    ).sel(altitude=slice(0, 30e3))
    (line,) = drawn(data)
    assert 0 < line.axes.get_xlim()[0] < 230 < 290 < line.axes.get_xlim()[1] < 400
    assert 12 < line.axes.get_ylim()[1] < 26
    assert drawn(data, altitude=(0, "30 km"))[0].axes.get_ylim() == (0, 30)


def test_a_missing_year_is_a_gap_and_satellite_profiles_are_lines():
    years = eager("climatology").isel(month=[0, 1, 2]).rename(month="year")
    (mesh,) = drawn(years.assign_coords(year=[2011, 2012, 2015]))
    assert mesh.get_coordinates()[0, :, 0].tolist() == [2010.5, 2011.5, 2012.5, 2014.5, 2015.5]
    assert mesh.get_array().mask.all(axis=0).tolist() == [False, False, True, False]
    assert [line.get_label()[:10] for line in drawn(overpasses())] == ["2011-07-03", "2011-07-04"]


def test_budget_adds_up_to_the_stated_uncertainty():
    profile = one_channel("temperature").isel(time=0)
    *_, combined = drawn(profile, "budget")
    np.testing.assert_allclose(combined.get_xdata(), profile.air_temperature_uncertainty, rtol=1e-6)


def test_events_are_marked_boxed_and_counted():
    events, spectrum = eager("gw_events"), one_channel("gw_spectrum").isel(night=1)
    assert "wave: 8.0 km" in legend(drawn(spectrum, events=events)[0])
    assert legend(drawn(events.isel(night=0, channel=0))[0])[0].startswith("wave: 8.0 km, 2.0 h")
    with pytest.raises(LidarError, match="lack this spectrum's night"):
        drawn(spectrum, events=events.isel(night=0))
    both = (data.lidar.plot("gw_histograms") for data in (events, eager("gw_statistics")))
    for ours, theirs in zip(*both, strict=True):
        counts = ours.get_data().values
        assert counts.sum() >= 2
        np.testing.assert_array_equal(counts, theirs.get_data().values[: counts.size])


def test_raman_points_lie_on_the_fitted_line():
    raw = xlidar.simulate.raman("liu2016").isel(time=12)
    signal, sonde = raw.counts.lidar.smooth("600 m"), raw.true_temperature
    signal = signal.assign_coords(shots=("channel", [1000, 3000]))
    calibration = signal.lidar.raman_calibration(sonde, low="low", high="high")
    points, line = drawn(calibration, signal=signal, sonde=sonde)
    x, y = points.get_offsets()[(points.get_array() > 1.5) & (points.get_array() < 5)].T
    assert np.abs(y - np.interp(x, *line.get_data())).mean() < 0.01


def test_optical_depth_against_the_photometer():
    for lidar, photometer in (
        eager("aod").lidar.plot(reference=PHOTOMETER),
        eager("compare-aod").lidar.plot(),
    ):
        np.testing.assert_allclose(lidar.get_ydata(), eager("aod").aod)
        assert np.nanmax(abs(photometer.get_ydata() - 0.2)) < 1e-12
        assert len(lidar.figure.axes) == 2


def test_screened_profiles_are_crossed():
    (line,) = drawn(one_channel("screen"), "screening")
    assert line.axes.lines[1].get_xdata().tolist() == eager("screen").time.values[[4]].tolist()


def test_arguments_that_do_not_fit_are_refused():
    for case, options, message in [
        ("temperature", {"reference": "msis00"}, r"isel\(time=0\)"),
        ("snr", {"reference": "msis00"}, "is for kind 'temperature'"),
        ("raman_calibration", {"sonde": overpasses()}, "both the signal="),
    ]:
        with pytest.raises(LidarError, match=message):
            drawn(one_channel(case), **options)


def test_the_readme_picture_can_be_made(tmp_path):
    runpy.run_path(str(DOCS / "readme_picture.py"))["overview"](tmp_path / "overview.png")
    assert 20e3 < (tmp_path / "overview.png").stat().st_size < 200e3
