"""Flagged values are grey in every sort of figure, and sound ones are not."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import xlidar
from tests.plot.test_kinds import drawn, legend, one_channel
from xlidar import Flag
from xlidar.model.variables import FLAGS

TIMES = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "h")


def colour_at(ax, x, y):
    """The colour that a reader sees at a point in the data's coordinates."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((ax.convert_xunits(x), y))
    return np.asarray(canvas.buffer_rgba())[::-1][int(row), int(column), :3] / 255


def is_grey(colour):
    return np.ptp(colour) < 0.02 and colour[0] < 0.95


def haze(flag):
    """Backscatter of 1 to 2 in the usual units, but 100 to 200 from 4 to 6 km, where flagged."""
    z = np.arange(50, 10e3, 100)
    layer = (z > 4e3) & (z < 6e3)
    values = np.where(layer, 1e-4 * (z / 2e3 - 1), 1e-6 * (1 + z / 1e4))
    held = {"aerosol_backscatter": values, "quality_flag": (layer * flag.value).astype("i4")}
    profile = xr.Dataset({name: ("altitude", v) for name, v in held.items()}, {"altitude": z})
    return profile.expand_dims(time=TIMES)


@pytest.mark.parametrize(
    ("flag", "options", "grey"),
    [
        (Flag.CLOUD, {}, True),
        (Flag.GAP_FILLED, {}, False),
        (Flag.CLOUD, {"flags": []}, False),
        (Flag.GAP_FILLED, {"flags": "GAP_FILLED"}, True),
    ],
)
def test_cautions_are_grey_in_sections_and_profiles(flag, options, grey):
    (mesh,) = drawn(haze(flag), **options)
    assert is_grey(colour_at(mesh.axes, TIMES[1], 5)) == grey
    assert not is_grey(colour_at(mesh.axes, TIMES[1], 2))
    (line,) = drawn(haze(flag).isel(time=0), linewidth=5, **options)
    assert is_grey(colour_at(line.axes, 152.5, 5.05)) == grey
    np.testing.assert_allclose(colour_at(line.axes, 1.2, 2.2), to_rgb(line.get_color()), atol=0.02)
    for artist in (mesh, line):
        assert legend(artist) == [f"flagged: {flag.name}"] if grey else not artist.axes.legend_


def test_flagged_values_keep_their_structure_and_leave_the_colours_to_the_rest():
    (mesh,) = drawn(haze(Flag.CLOUD))
    assert (mesh.norm.vmin, mesh.norm.vmax) == pytest.approx((1, 2), abs=0.05)
    low, high = (colour_at(mesh.axes, TIMES[1], km)[0] for km in (4.2, 5.8))
    assert high - low > 0.3


def test_the_legend_of_a_section_hides_no_values():
    (mesh,) = haze(Flag.CLOUD).lidar.plot()
    mesh.figure.draw_without_rendering()
    box = mesh.axes.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 < mesh.axes.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        *[(case, None) for case in ("temperature", "tides", "trend", "climatology", "gw_energy")],
        *[(case, None) for case in ("gw_spectrum", "gw_events", "aod", "lidar_constant")],
        *[(case, None) for case in ("raman_calibration", "raman_scan", "raman_sensitivity")],
        *[(case, None) for case in ("raman_stability", "compare", "compare-aod", "snr")],
        ("perturbation", "waterfall"),
        ("fernald", "aod"),
        ("range_corrected", "quicklook"),
    ],
)
def test_each_sort_of_figure_names_its_flags(case, kind):
    data = one_channel(case)
    for bits in (Flag.DISAGREES.value, 0):
        flags = {key: xr.full_like(data[key], bits) for key in FLAGS if key in data}
        named = drawn(data.assign(flags), kind)[0].axes.get_legend()
        texts = [text.get_text() for text in named.get_texts()] if named else []
        assert [t for t in texts if "flagged" in t] == ["flagged: DISAGREES"] * bool(bits)


def test_a_series_says_why_a_value_is_missing():
    flag = np.array([0, Flag.NO_SIGNAL | Flag.CLOUD, 0, 0], "i4")
    held = {"aod": [0.2, np.nan, 0.3, 0.25], "quality_flag": flag}
    data = xr.Dataset({name: ("time", v) for name, v in held.items()}, {"time": TIMES})
    (line,) = drawn(data)
    assert legend(line) == ["no value: NO_SIGNAL, CLOUD"]
    assert list(line.axes.lines[-1].get_xdata()) == [TIMES[1]]
    assert line.axes.get_ylim()[0] > 0.15


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(0.59591, 0.0784, "0.596 ± 0.078"), (4.0123e16, 2.04e15, "4.01e+16 ± 2e+15")],
)
def test_a_single_value_has_the_digits_of_its_uncertainty(value, spread, text):
    data = xr.Dataset({"lidar_constant": value, "lidar_constant_uncertainty": spread})
    ax = Figure().subplots()
    xlidar.plot.plot(data, ax=ax)
    assert [one.get_text() for one in ax.texts] == [text]


def test_the_legend_of_many_flags_fits_a_narrow_panel_and_does_not_squeeze_it():
    def panel(flag):
        figure = Figure(figsize=(10, 4), layout="constrained")
        ax = figure.subplots(1, 3)[1]
        haze(flag).isel(time=0).lidar.plot(ax=ax)
        FigureCanvasAgg(figure).draw()
        return ax

    one, two = panel(Flag.CLOUD), panel(Flag.HIGH_COUNT_RATE | Flag.INCOMPLETE_OVERLAP)
    assert two.bbox.width == pytest.approx(one.bbox.width)
    assert two.legend_.get_window_extent().width < two.bbox.width
