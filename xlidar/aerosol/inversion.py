"""The two-component inversion, from a clean window downward, and its errors.

With X the range-corrected signal, S the aerosol's lidar ratio and S_m the air's, the total
backscatter is ``Y / (Y_top / beta_top + 2 integral of S Y)``, where
``Y = X exp(2 integral of (S - S_m) beta_m)`` and both integrals run up to the window's top.
"""

from dataclasses import dataclass

import numpy as np

from xlidar.aerosol.clean_air import CleanAir
from xlidar.aerosol.overlap import at_bin
from xlidar.model.sources import COVARIANCE
from xlidar.model.types import Array
from xlidar.numerics.running import cumulative_trapezoid, last_true, weighted_sum
from xlidar.uncertainty.downward import DownwardSum
from xlidar.uncertainty.profiles import Profiles

#: The lidar ratios between which one is sought.
_RATIOS = (3.0, 200.0)
_LEAST_SNR = 4.0
#: The length over which the extinction is averaged to fill in under the overlap; a gap to bridge.
_FILL_LENGTH, _MAX_GAP = 45.0, 300.0
#: How far the optical depth that is filled in under the overlap may be off.
_FILL_UNCERTAINTY = 0.25
#: The lidar ratio of most cirrus. What it would change is the doubt of another that was assumed.
_CIRRUS_RATIO = 25.0


@dataclass(frozen=True)
class Settings:
    """The arguments of `fernald`, in SI units."""

    altitude: Array
    #: The reference window, or None to find one under `highest` that is `depth` deep.
    reference: slice | None
    highest: int
    depth: float
    clouds: bool
    cloud_lidar_ratio: float | None
    backscatter_ratio: float
    reference_uncertainty: float
    lidar_ratio_uncertainty: float


@dataclass(frozen=True)
class Beam:
    """What the inversion needs whatever the lidar ratio. Unused bins hold zeros."""

    echo: Profiles
    air: CleanAir
    first: Array
    window: Array
    #: Half the length of each layer that is integrated.
    layers: Array
    #: Times the aerosol's extinction and summed, these give the vertical optical depth.
    column: Array
    #: The aerosol, relative to the air, that a window which was found may hold unseen.
    hidden: Array
    #: The bins in cloud, and its lidar ratio: NaN where it is to be the aerosol's.
    cloud: Array
    cloud_ratio: Array

    @classmethod
    def of(
        cls,
        z: Array,
        echo: Profiles,
        air: CleanAir,
        first: Array,
        window: Array,
        hidden: Array,
        cloud_ratio: Array,
        cloud: Array,
    ) -> "Beam":
        """From the `first` good bin of a range-corrected signal, up to the top of a `window`."""
        index, step, measured = np.arange(z.size), z[1] - z[0], np.isfinite(echo.value)
        window = window & (index >= first) & measured
        top = last_true(window)
        if not measured.all():
            echo = echo.bridged(z, _MAX_GAP)
            # In cloud the signal changes too fast to be guessed, and a gap is mostly its peak.
            present = np.isfinite(echo.value) & (measured | ~cloud)
            first = np.maximum(first, last_true(~present & (index < top)) + 1)
            echo = echo.rearranged(lambda array: np.where(present, array, 0.0), flag=False)
        layers = np.diff(air.distance) / 2 * ((index[:-1] < top) & (index[:-1] >= first))
        column = np.zeros(measured.shape)
        column[:, :-1] = layers
        column[:, 1:] += layers
        # Under the first good bin, the extinction is taken to be that of the next few.
        few = max(round(_FILL_LENGTH / step), 1)
        near = np.minimum(first + np.arange(few), z.size - 1)
        filled = at_bin(air.distance, first) / few * ~at_bin(cloud, near)
        np.put_along_axis(column, near, at_bin(column, near) + filled, axis=1)
        cloud = cloud & (index <= top)
        return cls(
            echo, air, first, window, layers, column * air.cosine, hidden, cloud, cloud_ratio
        )

    def with_cloud(self, lidar_ratio: Array) -> Array:
        """The lidar ratio of each bin, from the aerosol's."""
        own = self.cloud & np.isfinite(self.cloud_ratio)
        return np.where(own, self.cloud_ratio, lidar_ratio) if own.any() else lidar_ratio


@dataclass(frozen=True)
class _Solution:
    lidar_ratio: Array
    #: From X to Y; the exponent's share that is proportional to the lidar ratio; the denominator.
    gain: Array
    exponent: Array
    integral: DownwardSum
    denominator: Array
    backscatter: Array
    aod: Array

    @classmethod
    def of(cls, beam: Beam, lidar_ratio: Array, backscatter_ratio: float) -> "_Solution":
        air, lidar_ratio = beam.air, beam.with_cloud(lidar_ratio)
        exponent = -2 * cumulative_trapezoid(lidar_ratio * air.backscatter, air.distance)
        gain = np.exp(exponent + 2 * air.air_depth)
        # In the window Y falls as the air does, dimmed as if all had the aerosol's lidar ratio.
        top = last_true(beam.window)
        exponent = exponent - np.take_along_axis(exponent, top, axis=1)
        used = np.flatnonzero(beam.window.any(axis=0))
        bins = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
        shape = (
            backscatter_ratio
            * air.backscatter[:, bins]
            * np.exp(backscatter_ratio * exponent[:, bins])
        )
        for_start = np.zeros(beam.window.shape)
        for_start[:, bins] = (
            beam.window[:, bins] * gain[:, bins] / weighted_sum(beam.window[:, bins], shape)
        )
        integral = DownwardSum.of(beam.layers, 2 * lidar_ratio * gain, for_start)
        denominator = integral(beam.echo.value)
        total = beam.echo.value * gain / denominator
        aod = weighted_sum(beam.column * ~beam.cloud, lidar_ratio * (total - air.backscatter))
        return cls(lidar_ratio, gain, exponent, integral, denominator, total, aod)


def inverted(
    settings: Settings, beam: Beam, measured: Array, ratio: Array, aod_uncertainty: Array | None
) -> tuple[dict[str, Array], Array, Array]:
    """The fields for a lidar ratio; the bins that have values; and whether each profile started.

    With an `aod_uncertainty`, the ratio is one that was solved for.
    """
    found = _Solution.of(beam, ratio, settings.backscatter_ratio)
    start = found.integral.start(beam.echo.value)
    noise = np.sqrt(beam.echo.variances_of_sum(found.integral.for_start)[0]) / start
    started = (start > 0) & (noise < 1 / _LEAST_SNR)
    index, top = np.arange(measured.shape[1]), last_true(beam.window)
    valid = measured & started & (index >= beam.first) & (index <= top) & (found.denominator > 0)
    return _with_errors(settings, beam, found, valid, ratio, aod_uncertainty), valid, started


def solved(beam: Beam, aod: Array, backscatter_ratio: float) -> Array:
    """The lidar ratio that gives this optical depth; NaN if none between `_RATIOS` does."""
    shape = (len(beam.window), 1)
    ends = [np.full(shape, np.log(ratio)) for ratio in _RATIOS]
    now, before, missed_before = (
        np.full(shape, np.log(40.0)),
        np.full(shape, np.nan),
        np.zeros(shape),
    )
    moving = np.isfinite(aod) & beam.window.any(axis=1, keepdims=True)
    for _ in range(40):
        missed = _Solution.of(beam, np.exp(now), backscatter_ratio).aod - aod
        moving = moving & (np.abs(missed) > 1e-7) & (ends[1] - ends[0] > 1e-4)
        if not moving.any():
            break
        ends = [np.where(missed < 0, now, ends[0]), np.where(missed < 0, ends[1], now)]
        # By secants, and by halves where a secant would leave what is known to hold the root.
        secant = now - missed * (now - before) / (missed - missed_before)
        trial = np.where((secant > ends[0]) & (secant < ends[1]), secant, (ends[0] + ends[1]) / 2)
        before, missed_before, now = now, missed, np.where(moving, trial, now)
    return np.where(np.abs(missed) < 1e-4, np.exp(now), np.nan)


def _with_errors(
    settings: Settings,
    beam: Beam,
    found: _Solution,
    valid: Array,
    given: Array,
    aod_uncertainty: Array | None,
) -> dict[str, Array]:
    echo, total, ratio, integral = beam.echo, found.backscatter, found.lidar_ratio, found.integral
    inverse = 1 / found.denominator
    direct, through, start = found.gain * inverse, total * inverse, integral.start(echo.value)
    aerosol = np.where(valid, total - beam.air.backscatter, np.nan)
    errors = {
        source: error * direct - through * integral(error) for source, error in echo.errors.items()
    }
    own, shared = integral.variances(echo, integral.for_itself - found.gain / total.clip(1e-30))[0]
    own = np.where(total > 1e-30, own * through**2, echo.variance * direct**2)
    errors["shared_noise"] = np.sqrt(shared) * through
    errors["reference"] = through * start * np.hypot(settings.reference_uncertainty, beam.hidden)
    if (assumed := beam.cloud & np.isnan(beam.cloud_ratio)).any():
        other = np.where(assumed, _CIRRUS_RATIO, given)
        moved = _Solution.of(beam, other, settings.backscatter_ratio).backscatter - total
        errors["cloud"] = np.where(assumed.any(axis=1, keepdims=True), moved, 0.0)
    # The change for each relative change of the lidar ratio, through Y and through the integral.
    grown = echo.value * found.exponent
    moved = found.denominator - start + integral(grown) - integral.start(grown)
    by_ratio = total * found.exponent - through * moved

    weights = np.nan_to_num(beam.column * ~beam.cloud * ratio)
    pull = weights * np.nan_to_num(through)
    of_echo = weights * np.nan_to_num(direct) - integral.for_itself * pull
    of_echo -= integral.for_below * (
        np.cumsum(pull, axis=1) - pull
    ) + integral.for_start * pull.sum(axis=1, keepdims=True)
    random, systematic = echo.variances_of_sum(of_echo)
    lowest = at_bin(aerosol * ratio * ~beam.cloud, beam.first) * at_bin(
        beam.air.distance, beam.first
    )
    unseen = _FILL_UNCERTAINTY * lowest * beam.air.cosine
    for source in errors.keys() & {"reference", "cloud"}:
        systematic = systematic + weighted_sum(weights, errors[source]) ** 2
    systematic = systematic + np.nan_to_num(unseen) ** 2
    aod_by_ratio = found.aod + weighted_sum(weights, by_ratio)
    if aod_uncertainty is None:
        spread, random_spread = np.full((1, 1), settings.lidar_ratio_uncertainty), np.zeros((1, 1))
        aod_spreads = np.sqrt(random + systematic + (aod_by_ratio * spread) ** 2), np.sqrt(random)
        of_ratio = {"lidar_ratio": spread}
    else:
        spread = np.sqrt(random + systematic + aod_uncertainty**2) / np.abs(aod_by_ratio)
        random_spread = np.sqrt(random) / np.abs(aod_by_ratio)
        aod_spreads = aod_uncertainty + 0 * random, 0 * random
        # The ratio moves so as to undo whatever an error, or the noise, does to the optical depth.
        shifts = {s: weighted_sum(weights, e) for s, e in errors.items() if s != "shared_noise"}
        covariance = echo.covariance_with_sum(of_echo)
        noise = np.sqrt(weighted_sum(of_echo, covariance))
        shifts |= {
            "lidar_ratio": np.hypot(aod_uncertainty, np.nan_to_num(unseen)),
            "normalization": noise,
        }
        of_ratio = {source: -shift / aod_by_ratio for source, shift in shifts.items()}
        errors[f"normalization{COVARIANCE}"] = (
            covariance * direct - through * integral(covariance)
        ) / noise

    fields: dict[str, Array] = {}
    for name, sensitivity, scale in (
        ("aerosol_backscatter", by_ratio, None),
        ("aerosol_extinction", by_ratio + aerosol, ratio),
    ):
        moved_too = {s: errors.get(s, 0.0) + sensitivity * change for s, change in of_ratio.items()}
        result = Profiles(aerosol, own, errors | moved_too, echo.flag)
        fields |= (result if scale is None else result.scaled(scale)).fields(name, parts=False)
    del fields["quality_flag"]
    in_cloud = beam.column * beam.cloud
    ratio = given + 0 * (aerosol if given.shape[1] > 1 else found.aod)
    return fields | {
        "aerosol_lidar_ratio": ratio,
        "aerosol_lidar_ratio_uncertainty": ratio * spread,
        "aerosol_lidar_ratio_uncertainty_random": ratio * random_spread,
        "cloud_optical_depth": weighted_sum(in_cloud, fields["aerosol_extinction"]),
        # As if all the errors of its bins went together.
        "cloud_optical_depth_uncertainty": weighted_sum(
            in_cloud, fields["aerosol_extinction_uncertainty"]
        ),
        "aod": found.aod,
        "aod_uncertainty": aod_spreads[0],
        "aod_uncertainty_random": aod_spreads[1],
    }
