import contextlib
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.dates import date2num

import xlidar
from xlidar import LidarError
from xlidar.simulate import Wave, rayleigh


@pytest.fixture(scope="module")
def counts():
    night = rayleigh(waves=[Wave("2 %", "6 km", "4 h")], channels={"high": 1, "low": 0.3})
    return night.counts.lidar.integrate(time="15 min", altitude="600 m")


@pytest.fixture(scope="module")
def temperature(counts):
    return counts.sel(channel="high").lidar.temperature()


@pytest.mark.parametrize(
    ("step", "label", "scale"),
    [
        ("subtract_background", "Counts", "log"),
        ("snr", "Signal-to-noise ratio", "log"),
        ("range_corrected", "Range-corrected signal (count m²)", "log"),
        ("density", "Air density (kg m⁻³)", "log"),
        ("temperature", "Air temperature (K)", "linear"),
        ("perturbation", "Relative perturbation (%)", "linear"),
    ],
)
def test_each_product_gets_its_profile_and_section(counts, step, label, scale):
    product = getattr(counts.lidar, step)()
    lines = product.isel(time=[3]).lidar.plot()
    assert [line.get_label() for line in lines] == ["channel high", "channel low"]
    assert (lines[0].axes.get_xlabel(), lines[0].axes.get_xscale()) == (label, scale)
    meshes = product.lidar.plot()
    assert [mesh.colorbar.ax.get_ylabel() for mesh in meshes] == [label, label]


def test_profile_shows_values_band_and_only_their_altitudes(temperature):
    profile = temperature.isel(time=0)
    _, ax = plt.subplots()
    (line,) = profile.lidar.plot(ax=ax, c="red")
    np.testing.assert_array_equal(line.get_xdata(), profile.air_temperature)
    kept = profile.dropna("altitude", subset=["air_temperature"])
    assert ax.get_ylim() == pytest.approx(kept.altitude.values[[0, -1]] / 1e3)
    upper = kept.air_temperature + kept.air_temperature_uncertainty
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() == pytest.approx(upper.max())
    assert line.get_color() == "red"


def test_lazy_quantified_and_foreign_data_give_the_same_line(temperature):
    ours = temperature.air_temperature.isel(time=0)
    foreign = xr.DataArray(
        ours.values[::-1] - 273.15,
        {"z": ("z", ours.altitude.values[::-1] / 1e3, {"units": "km"})},
        "z",
        attrs={"units": "degC"},
    )
    for data in (ours.chunk(altitude=7).lidar.quantify(), foreign):
        (line,) = data.lidar.plot()
        np.testing.assert_allclose(line.get_xydata(), np.c_[ours, ours.altitude / 1e3])


def test_section_leaves_gaps_blank_and_sorts_times(temperature):
    kept = temperature.isel(time=np.r_[20:32, 0:10])
    (mesh,) = kept.lidar.plot(altitude=("30 km", "45 km"))
    cells, edges = mesh.get_array(), mesh.get_coordinates()[0, :, 0]
    assert np.flatnonzero(cells.mask.all(axis=0)).tolist() == [10]
    half = np.timedelta64(450, "s")
    gap = date2num([temperature.time.values[9] + half, temperature.time.values[20] - half])
    np.testing.assert_allclose(edges[10:12], gap, rtol=0, atol=1e-6)
    first = temperature.air_temperature.isel(time=0).sel(altitude=slice(30e3, 45e3))
    np.testing.assert_array_equal(cells[:, 0], first)


def test_perturbations_are_in_per_cent_on_a_centred_scale(temperature):
    (mesh,) = temperature.lidar.perturbation().lidar.plot(altitude=("30 km", "40 km"))
    assert mesh.norm.vmin == -mesh.norm.vmax
    assert mesh.norm.vmax == pytest.approx(2, rel=0.4)


def test_spectra_keep_their_variance_and_mark_the_wave(temperature):
    spectrum = temperature.lidar.gw_spectrum(altitude=("28 km", "46 km"))
    for line, true in zip(spectrum.lidar.plot(), (6, 4), strict=True):
        cycles, power = line.get_xydata()[1:].T
        assert np.trapezoid(power, cycles) == pytest.approx(0.02**2 / 2, rel=0.2)
        _, floor, mark = line.axes.lines
        assert 0 < np.nanmax(floor.get_ydata()) < power.max() / 10
        assert 1 / mark.get_xdata()[0] == pytest.approx(true, rel=0.05)
    assert len(spectrum.lidar.plot(ax=plt.subplots()[1])) == 1
    (line,) = spectrum.mean_frequency_spectrum.lidar.plot()
    assert line.axes.get_xlabel() == "Frequency (cycles/h)"


def test_data_without_values_are_drawn_as_such(counts):
    dark = counts.counts.isel(channel=0).copy(data=np.zeros(counts.counts.isel(channel=0).shape))
    lost = dark.lidar.temperature()
    for data in (dark, dark.isel(time=0), lost.isel(time=0), lost.lidar.gw_spectrum()):
        artist = data.lidar.plot()[0]
        artist.figure.draw_without_rendering()
        assert [text.get_text() for text in artist.axes.texts] == ["no values"]


def test_user_text_is_never_mathtext(counts):
    text = r"$\nonsense{$"
    data = counts.assign_coords(channel=[text, "_b"])
    line, _ = data.isel(time=0).lidar.plot(title=text)
    line.figure.draw_without_rendering()
    legend = [entry.get_text() for entry in line.axes.get_legend().get_texts()]
    assert legend == [f"channel {text}", "channel _b"]
    data.lidar.plot()[0].figure.draw_without_rendering()


def test_letters_that_the_font_lacks_come_from_another(temperature):
    # Of the fonts that matplotlib ships, only STIX has this one. A missing letter would warn.
    (line,) = temperature.isel(time=0).lidar.plot(title="\u210a")
    line.figure.draw_without_rendering()
    assert len(line.axes.title.get_fontfamily()) == 2


@pytest.mark.parametrize(
    ("km", "hours", "paired"), [(490, 11.9, True), (510, 0, False), (0, 12.1, False)]
)
def test_a_reference_is_paired_within_the_limits_of_compare(temperature, km, hours, paired):
    ours = temperature.isel(time=0)
    time = ours.time.values + np.timedelta64(int(60 * hours), "m")
    theirs = ours[["air_temperature"]].assign_coords(time=time, latitude=ours.latitude + km / 111.2)
    for call in (ours.lidar.compare, ours.lidar.plot):
        with contextlib.nullcontext() if paired else pytest.raises(LidarError, match="500 km"):
            call(reference=theirs)


def test_the_eighth_wavelength_of_a_photometer_looks_unlike_the_first():
    axes = {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]")}
    axes["wavelength"] = ("wavelength", np.linspace(340, 1640, 8), {"units": "nm"})
    lines = xr.Dataset({"aod": (tuple(axes), np.full((2, 8), 0.1))}, axes).lidar.plot()
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 8


def test_errors_name_the_fix_and_open_no_figure(counts, temperature):
    for data, options, message in [
        (temperature.expand_dims(member=3), {}, r"isel\(member=0\)"),
        (temperature, {"kind": "temprature"}, "Did you mean 'temperature'"),
        (temperature, {"kind": "snr"}, "needs 'snr'"),
        (temperature.top_altitude, {}, "no figure for 'top_altitude'"),
        (temperature.isel(time=[]), {}, "empty along 'time'"),
        (temperature.isel(time=[0, 0]), {}, "drop_duplicates"),
        (temperature, {"ax": "left"}, "not a matplotlib Axes"),
        (counts, {"ax": plt.Figure().subplots()}, r"isel\(channel=0\)"),
    ]:
        with pytest.raises(LidarError, match=message):
            xlidar.plot.plot(data, **options)
    assert plt.get_fignums() == []


def test_importing_xlidar_leaves_matplotlib_alone():
    code = "import sys, xlidar.cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_values_under_the_full_overlap_are_marked():
    raw = xlidar.simulate.raman().counts.isel(time=[0, 1])
    result = raw.lidar.raman_temperature(low="low", high="high", a=667, b=-1.85)
    top = (result.station_altitude.item() + 1000) / 1e3
    assert result.lidar.plot()[0].axes.lines[0].get_ydata()[0] == pytest.approx(top, abs=0.05)
    x, km = result.isel(time=0).lidar.plot(flags="INCOMPLETE_OVERLAP")[0].axes.lines[1].get_data()
    assert km[np.isfinite(x)].max() == pytest.approx(top, abs=0.05)
