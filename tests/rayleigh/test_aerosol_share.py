"""A backscatter ratio takes a layer of an independent forward model out of the Rayleigh signal."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import cumulative_simpson

import xlidar
from tests import forward
from tests.forward import FINE, between
from xlidar import Flag

AIR = forward.truth(np.arange(0, 130e3, 50))
OPTIONS = {"ref": AIR, "seed": AIR, "seed_altitude": "75 km"}
NUMBER = forward.fine_density(forward.wavy_temperature) / forward.MOLECULE


def layer(peak=1.06, at=26e3, width=2.5e3):
    return lambda z: 1 + (peak - 1) * np.exp(-0.5 * ((z - at) / width) ** 2)


def hazy(ratio, wavelength=532, lidar_ratio=50, *, backscatter=True, **options):
    clean = forward.expected_counts(wavelength=wavelength, **{"level": 1e7, **options})
    extinction = lidar_ratio * (ratio(FINE) - 1) * NUMBER * forward.RAYLEIGH[wavelength] / 8.5
    depth = cumulative_simpson(extinction, x=FINE, initial=0)
    depth /= np.cos(np.radians(options.get("zenith", 0)))
    z = clean.altitude.values
    factor = np.exp(-2 * np.interp(z, FINE, depth)) * (ratio(z) if backscatter else 1)
    return clean.copy(data=(clean.values - 20) * factor + 20).assign_coords(shots=10**9)


def profile(ratio, z):
    z = np.asarray(z)
    return xr.DataArray(ratio(z), {"altitude": ("altitude", z, {"units": "m"})})


def miss(result):
    part = between(result.air_temperature, 25, 60)
    return abs(part - forward.wavy_temperature(part.altitude.values)).max(skipna=False).item()


def flags(result, low=25, high=60):
    return between(result.quality_flag, low, high)


@pytest.mark.parametrize("wavelength", [355, 532])
@pytest.mark.parametrize("grid", [None, np.arange(15e3, 38e3, 500), np.arange(25e3, 60e3, 30)])
def test_a_broad_layer_leaves_no_bias(wavelength, grid):
    counts = hazy(layer(), wavelength)
    ratio = profile(layer(), counts.altitude if grid is None else grid)
    result = counts.lidar.temperature(backscatter_ratio=ratio, **OPTIONS)
    before = miss(counts.lidar.temperature(**OPTIONS))
    print(f"{before:.2f} K to {miss(result):.3f} K")
    assert before > 7
    assert miss(result) < 0.2
    assert not flags(result, 25.3).any()


def test_the_extinction_goes_too_and_its_doubt_is_stated():
    thick = layer(2.0)
    counts = hazy(thick, 355, lidar_ratio=65, zenith=30)
    options = {"backscatter_ratio": profile(thick, counts.altitude), "budget": True, **OPTIONS}
    assert miss(counts.lidar.temperature(lidar_ratio="65 sr", **options)) < 0.2
    assumed = between(counts.lidar.temperature(**options), 25, 28)
    error = assumed.air_temperature - forward.wavy_temperature(assumed.altitude.values)
    assert abs(error).min() > 0.5
    stated = assumed.air_temperature_budget.sel(source="lidar_ratio")
    np.testing.assert_allclose(abs(error), stated, rtol=0.2)


def test_a_nitrogen_channel_loses_only_the_extinction():
    thick = layer(3.0)
    counts = hazy(thick, lidar_ratio=50 * (1 + 532 / 607) / 2, backscatter=False)
    counts = counts.assign_coords(wavelength=607.4e-9)
    sections = {"rayleigh_cross_section": 5.162e-31, "ozone_cross_section": 2.812e-25, **OPTIONS}
    ratio = profile(thick, counts.altitude).assign_coords(wavelength=532e-9)
    assert miss(counts.lidar.temperature(**sections)) > 1.5
    assert miss(counts.lidar.temperature(backscatter_ratio=ratio, **sections)) < 0.2


@pytest.mark.parametrize("at", [28e3, 55e3])
def test_a_thin_layer_that_is_removed_is_no_cloud(at):
    thin = layer(1.5, at, 600)
    counts = hazy(thin)
    assert (flags(counts.lidar.temperature(**OPTIONS)) & Flag.CLOUD).any()
    ratio = profile(thin, counts.altitude).to_dataset(name="backscatter_ratio")
    ratio["backscatter_ratio_uncertainty"] = 0.002 + 0 * ratio.backscatter_ratio
    result = counts.lidar.temperature(backscatter_ratio=ratio, **OPTIONS)
    assert not flags(result).any()
    assert miss(result) < 0.2


def test_what_the_ratio_does_not_cover_is_flagged():
    counts = hazy(layer())
    ratio = profile(layer(), counts.altitude)
    z = ratio.altitude
    holed = counts.lidar.temperature(backscatter_ratio=ratio.where(abs(z - 29e3) > 400), **OPTIONS)
    assert miss(holed) < 0.3
    assert ((flags(holed) == Flag.GAP_FILLED) == (abs(z - 29e3) <= 400)).all()
    cut = counts.lidar.temperature(backscatter_ratio=ratio.where(z < 28e3), **OPTIONS)
    assert (flags(cut, 25, 31) & Flag.CLOUD).all()
    under = counts.lidar.temperature(backscatter_ratio=ratio.where(z < 16e3), **OPTIONS)
    assert (flags(under, 25, 34.9) & Flag.GAP_FILLED).all()
    assert not flags(under, 35).any()


def test_aerosol_over_a_noisy_ratio_is_in_the_uncertainty():
    counts = hazy(layer())
    ratio = profile(layer(), counts.altitude).to_dataset(name="backscatter_ratio")
    ratio["backscatter_ratio_uncertainty"] = 0.06 + 0 * ratio.backscatter_ratio
    result = between(counts.lidar.temperature(backscatter_ratio=ratio, **OPTIONS), 32, 34)
    error = abs(result.air_temperature - forward.wavy_temperature(result.altitude.values))
    assert error.max() > 0.4
    assert (error < result.air_temperature_uncertainty).all()


def test_raman_aerosols_ratio_serves():
    counts = hazy(layer(), level=1e9)
    air = forward.expected_counts(level=1e9).assign_coords(shots=10**12)
    # At 607 nm the air scatters 0.58 as much, ozone absorbs 1.7 times as much, and aerosol 0.88.
    z = counts.altitude.values
    ozone = np.interp(FINE, np.arange(20e3, 61e3, 2e3), forward.OZONE_PROFILE, right=0) * 1e16
    less = NUMBER * (forward.RAYLEIGH[532] - 3.02e-31) + ozone * (forward.OZONE[532] - 4.8e-25)
    dimmed = hazy(layer(), lidar_ratio=50 * (1 + 532 / 607) / 2, backscatter=False, level=1e9)
    gain = np.exp(np.interp(z, FINE, cumulative_simpson(less, x=FINE, initial=0)))
    nitrogen = air.copy(data=(dimmed.values - 20) * gain / 100 + 20)
    both = forward.as_channels(
        elastic=counts.assign_coords(shots=10**12),
        nitrogen=nitrogen.assign_coords(wavelength=((), 607.4, {"units": "nm"})),
    )
    ratio = both.lidar.raman_aerosol(
        "elastic", raman="nitrogen", smoothing="1.5 km", reference=("36 km", "40 km"), ref=AIR
    )
    result = both.sel(channel="elastic").lidar.temperature(backscatter_ratio=ratio, **OPTIONS)
    print(f"{miss(result):.2f} K")
    assert miss(result) < 0.5
    assert not flags(result).any()


def measured(counts, seed=1, bins=5):
    """The layer's ratio with smoothed noise that grows with altitude, and a doubtful scale."""
    rng, z = np.random.default_rng(seed), counts.altitude.values
    noise = 0.004 * np.exp(np.minimum(z - 26e3, 60e3) / 9e3)
    values = layer()(z) + noise * np.sqrt(bins) * rng.standard_normal(counts.shape)
    bare = xr.DataArray(values, {key: counts[key] for key in counts.dims}, counts.dims)
    ratio = bare.rolling(altitude=bins, center=True).mean().to_dataset(name="backscatter_ratio")
    ratio.backscatter_ratio.attrs = {
        "noise_correlation": 1 - np.arange(bins) / bins,
        "noise_correlation_step": 300.0,
        "impulse_response": np.ones(bins) / bins,
        "impulse_response_step": 300.0,
    }
    ratio["backscatter_ratio_uncertainty"] = noise + 0 * ratio.backscatter_ratio
    return ratio


def test_the_ratios_noise_is_carried_and_is_no_layer():
    counts = forward.drawn(hazy(layer(), level=1e5), 200)
    density = counts.lidar.density(ref=AIR, backscatter_ratio=measured(counts))
    results = {
        "air_density": density,
        "air_temperature": density.lidar.temperature(seed=AIR, seed_altitude="70 km"),
    }
    smoothed = ("air_density", density.lidar.smooth("4.5 km"))
    for name, result in [*results.items(), smoothed]:
        for low, high in ((28, 32), (32, 40), (45, 55)):
            part = between(result, low, high)
            stated = np.sqrt((part[f"{name}_uncertainty_random"] ** 2).mean("time"))
            scatter = (part[name].std("time") / stated).mean().item()
            print(name, low, f"{scatter:.2f}")
            assert scatter == pytest.approx(1, abs=0.1 if result is not smoothed[1] else 0.25)
    assert flags(results["air_temperature"]).any("altitude").mean() <= 0.01


def test_the_noise_of_one_ratio_does_not_average_down_over_its_profiles():
    counts = forward.drawn(hazy(layer()), 16)
    each = measured(counts)

    def of_mean(ratio):
        density = counts.lidar.density(ref=AIR, ref_uncertainty=0, backscatter_ratio=ratio)
        mean = between(density.lidar.integrate("night"), 30, 33)
        return (mean.air_density_uncertainty / mean.air_density).mean().item()

    assert of_mean(each.isel(time=[8])) == pytest.approx(of_mean(each.isel(time=8, drop=True)))
    assert of_mean(each.isel(time=8)) > 0.007 > 2.5 * of_mean(each)


def test_each_profile_takes_the_nearest_ratio_lazily():
    time = forward.START + np.array([0, 1, 24, 25], "m8[h]")
    layers = [layer(peak) for peak in (1.03, 1.03, 1.1, 1.1)]
    counts = xr.concat([hazy(one).drop_vars("time") for one in layers], "time")
    counts = counts.assign_coords(time=time).chunk(time=2)
    ratio = xr.concat([profile(one, np.arange(18, 40, 0.4) * 1e3) for one in layers[::2]], "time")
    ratio = ratio.assign_coords(time=time[::2] + np.timedelta64(30, "m")).chunk()
    result = counts.lidar.temperature(backscatter_ratio=ratio, budget=True, **OPTIONS)
    assert result.air_temperature.chunks
    result = result.compute()
    assert miss(result) < 0.2
    total = np.sqrt((result.air_temperature_budget**2).sum("source", skipna=False))
    np.testing.assert_allclose(total, result.air_temperature_uncertainty)
    with pytest.warns(xlidar.LidarWarning, match="more than a day"):
        counts.lidar.density(
            backscatter_ratio=ratio.assign_coords(time=time[:2] - np.timedelta64(2, "D"))
        )


def test_ratios_that_cannot_serve_are_refused():
    counts = hazy(layer())
    ratio = profile(layer(), counts.altitude)
    for wrong, message in (
        (1.06, "must be a profile"),
        (ratio - 1, "far under 1"),
        (ratio * np.nan, "NaN throughout"),
        (ratio.assign_coords(wavelength=355e-9), "its own wavelength"),
        (ratio.expand_dims(member=2), "member"),
        (profile(layer(), [300e3, 310e3]), "covers 300 to 310 km"),
    ):
        with pytest.raises(xlidar.LidarError, match=message):
            counts.lidar.density(backscatter_ratio=wrong)
