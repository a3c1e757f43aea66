"""The stated uncertainties against the scatter over noise draws and against shifted inputs."""

import numpy as np
import pytest
import xarray as xr

import xlidar  # noqa: F401 (registers the accessor)
from tests import forward
from tests.forward import between

SMOOTH = forward.smooth_temperature
AIR = forward.truth(np.arange(0, 130e3, 50), SMOOTH)
DRAWS = 600


def mean_counts(level=1e5, step=300, **options):
    return forward.expected_counts(level=level, step=step, temperature=SMOOTH, **options)


def two_channels():
    strong, weak = mean_counts(), mean_counts(level=1e4, background=3)
    both = xr.concat([strong, weak], "channel").assign_coords(channel=["high", "low"])
    return forward.drawn(both, DRAWS)


def raw():
    return forward.drawn(mean_counts(), DRAWS)


CHAINS = {
    "raw": raw,
    "binned": lambda: forward.drawn(
        mean_counts(1e4, 100, top=130e3), 3 * DRAWS, minutes=1
    ).lidar.integrate("3 min", altitude=300),
    "smoothed": lambda: raw().lidar.smooth("2 km"),
    "smoothed twice and binned": lambda: (
        raw()
        .lidar.smooth("1.5 km")
        .lidar.smooth("2 km", kernel="hann")
        .lidar.integrate(altitude=600)
    ),
    "low-pass": lambda: raw().lidar.smooth("4 km", kernel="lowpass"),
    "glued": lambda: two_channels().lidar.glue(low="low", high="high", window=("38 km", "43 km")),
    "glued where found": lambda: two_channels().lidar.glue(low="low", high="high"),
    "glued and smoothed": lambda: (
        two_channels()
        .lidar.glue(low="low", high="high", window=("38 km", "41 km"))
        .lidar.smooth("2 km")
    ),
    "dead time": lambda: forward.drawn(
        forward.with_dead_time(mean_counts(), 4e-9), DRAWS
    ).lidar.correct_dead_time("4 ns"),
}


def scatter_over_stated(result, name):
    """The ratio in slabs of 4 km; 600 draws fix one bin's to 3 %, and a slab's to 1 or 2 %."""
    part = between(result, 30, 58)
    ratio = part[name].var("time") / (part[f"{name}_uncertainty_random"] ** 2).mean("time")
    return np.sqrt([slab.mean() for slab in np.array_split(ratio.values, 7)])


def check(result, label):
    ratio = scatter_over_stated(result, "air_temperature")
    part = between(result.air_temperature, 30, 58)
    bias = (part.mean("time", skipna=False) - SMOOTH(part.altitude.values)).values
    worst = max(abs(slab.mean()) for slab in np.array_split(bias, 7))
    print(
        f"{label}: scatter over stated {ratio.min():.3f} to {ratio.max():.3f}, bias {worst:.2f} K"
    )
    np.testing.assert_allclose(ratio, 1, atol=0.08)
    assert worst < 0.3


@pytest.mark.parametrize("chain", CHAINS)
def test_random_uncertainty_is_the_scatter(chain):
    density = CHAINS[chain]().lidar.density(ref=AIR)
    np.testing.assert_allclose(scatter_over_stated(density, "air_density"), 1, atol=0.08)
    check(density.lidar.temperature(seed=AIR), chain)


def test_products_can_be_smoothed_too():
    density = raw().lidar.density(ref=AIR)
    for name in ("air_density", "number_density"):
        np.testing.assert_allclose(
            scatter_over_stated(density.lidar.smooth("3 km"), name), 1, atol=0.08
        )
    result = density.lidar.temperature(seed=AIR, budget=True).lidar.smooth("2 km")
    check(result, "smoothed temperature")
    np.testing.assert_allclose(scatter_over_stated(result, "air_pressure"), 1, atol=0.08)
    total = np.sqrt((result.air_temperature_budget**2).sum("source", skipna=False))
    np.testing.assert_allclose(total, result.air_temperature_uncertainty, rtol=1e-6)
    assert (
        result.top_altitude == result.altitude.where(result.air_temperature > 0).max("altitude")
    ).all()


RECORDED = forward.with_dead_time(mean_counts(), 4e-9)


def retrieve(
    dead_time=4e-9, offset=0.0, ref=1.0, seed=0.0, latitude=20.0, molar_mass=1.0, **sections
):
    counts = RECORDED.assign_coords(latitude=latitude)
    signal = counts.lidar.correct_dead_time(
        dead_time, uncertainty=0.4e-9
    ).lidar.subtract_background()
    signal["counts"] = signal.counts.copy(data=signal.counts.values - offset)
    density = signal.lidar.density(
        ref=AIR.air_density * ref, bottom="28 km", budget=True, **sections
    )
    temperature = density.lidar.temperature(
        seed=AIR.air_temperature + seed,
        seed_altitude="80.15 km",
        molar_mass=0.0289644 * molar_mass,
        budget=True,
    )
    return signal, density, temperature


@pytest.fixture(scope="module")
def nominal():
    return retrieve()


def shifts(signal):
    """For each source, the inputs one standard uncertainty away."""
    latitudes = np.linspace(20, 30, 10001)
    heavier = np.interp(1 + 2e-4, forward.gravity(5e4, latitudes) / forward.gravity(5e4), latitudes)
    return {
        "saturation": [{"dead_time": 4.4e-9}],
        "background": [
            {
                "offset": np.hypot(
                    signal.counts_error_background, signal.counts_error_background_model
                ).item()
            }
        ],
        "seed": [{"seed": 15.0}],
        "ozone": [{"ozone_cross_section": forward.OZONE[532] * 1.1}],
        "extinction": [{"rayleigh_cross_section": 5.167e-31 * 1.02}, {"ref": 1.05}],
        "gravity": [{"latitude": heavier}],
        "molar_mass": [{"molar_mass": 1 + 2e-4}],
        "reference": [{"ref": 1.05}],
    }


@pytest.mark.parametrize(
    ("name", "source"),
    [
        *(("air_temperature", s) for s in ("saturation", "background", "seed", "ozone")),
        *(("air_temperature", s) for s in ("extinction", "gravity", "molar_mass")),
        *(
            ("air_density", s)
            for s in ("saturation", "background", "ozone", "extinction", "reference")
        ),
    ],
)
def test_each_source_is_the_change_that_its_input_makes(nominal, name, source):
    which = 2 if name == "air_temperature" else 1
    inputs = shifts(nominal[0])[source][: None if which == 2 else 1]
    change = np.sqrt(
        sum((retrieve(**one)[which][name] - nominal[which][name]) ** 2 for one in inputs)
    )
    stated, change = (
        between(x, 30, 65) for x in (nominal[which][f"{name}_budget"].sel(source=source), change)
    )
    relative = change / between(nominal[which][name], 30, 65)
    matters = (relative > relative.max() / 20).values  # not where the error passes through zero
    print(f"{name}, {source}: within {abs(stated / change - 1)[matters].max().item():.1%}")
    np.testing.assert_allclose(stated[matters], change[matters], rtol=0.1)


def test_the_sources_add_up_to_the_combined_uncertainty(nominal):
    eight = [
        "detection",
        "saturation",
        "background",
        "seed",
        "ozone",
        "extinction",
        "gravity",
        "molar_mass",
    ]
    for result, name, sources in (
        (nominal[1], "air_density", [*eight, "reference"]),
        (nominal[2], "air_temperature", eight),
    ):
        assert list(result.source.values) == sources
        total = np.sqrt((result[f"{name}_budget"] ** 2).sum("source", skipna=False))
        np.testing.assert_allclose(total, result[f"{name}_uncertainty"], rtol=1e-9)


@pytest.mark.parametrize(
    ("wavelength", "off", "expected"),
    [
        (532, {"ozone": None}, [-2.0, -1.0, -0.4]),
        (589, {"ozone": None}, [-3.3, -1.7, -0.7]),
        (355, {"extinction": False}, [-3.4, -1.7, -0.9]),
        (532, {"extinction": False}, [-0.6, -0.3, -0.2]),
    ],
)
def test_the_bias_of_leaving_a_correction_out(wavelength, off, expected):
    """Against figures computed separately, for NRLMSISE-00 at 20 N in July and 330 DU.

    Their ozone profile is not known. At 35 km ours gives 1.4 to 1.6 times their bias, so there
    the truth is the bias's first-order formula.
    """
    counts = mean_counts(1e7, wavelength=wavelength)
    result = counts.lidar.temperature(seed=AIR, ref=AIR, bottom="24 km", **off).air_temperature
    z = np.array([25e3, 30e3, 35e3])
    bias = np.interp(z, result.altitude, result) - SMOOTH(z)
    print(wavelength, off, bias.round(2))
    compared = slice(2) if "ozone" in off else slice(3)
    np.testing.assert_allclose(bias[compared], expected[compared], rtol=0.25)
    if "ozone" in off:
        above = np.arange(35e3, 60e3, 10)
        ozone = np.interp(above, np.arange(20e3, 61e3, 2e3), forward.OZONE_PROFILE) * 1e16
        air = forward.truth(above, SMOOTH)
        pressure = (air.air_density * air.air_temperature).values
        depth = 2 * forward.OZONE[wavelength] * np.trapezoid(ozone * pressure / pressure[0], above)
        assert bias[2] == pytest.approx(-SMOOTH(35e3) * depth, rel=0.02)
