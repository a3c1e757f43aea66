"""Profiles with their errors, as kernels see them.

Beside the value travel the variance of the noise in each bin, its correlation between bins, and
one signed error profile for each source that moves many bins at once. A linear step acts on the
value and on every error profile alike; they are combined into uncertainties last.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xlidar.model.flags import FLAG_DTYPE
from xlidar.model.packed import Output
from xlidar.model.sources import COVARIANCE, error_name, is_random
from xlidar.model.types import Array
from xlidar.numerics.caching import cached
from xlidar.numerics.running import nearest_present, weighted_sum


@dataclass(frozen=True)
class Profiles:
    """Values on ``(profiles, bins)``, and arrays that broadcast against them.

    Examples
    --------
    >>> import numpy as np
    >>> from xlidar.extend import Profiles
    >>> counts = np.array([[400.0, 100.0]])
    >>> half = Profiles(counts, variance=counts, errors={}, flag=np.zeros((1, 1), int)).scaled(0.5)
    >>> half.value.tolist(), np.sqrt(half.variance).tolist()
    ([[200.0, 50.0]], [[10.0, 5.0]])
    """

    value: Array
    variance: Array
    #: By source: the change that one standard uncertainty of it makes. A source estimated from
    #: the same noise also has "<source>_covariance": that of the noise with a unit error of it.
    errors: Mapping[str, Array]
    flag: Array
    #: The correlation of the noise at a distance of 0, 1, 2, ... bins.
    correlation: Array = field(default_factory=lambda: np.ones(1))

    @property
    def correlated_bins(self) -> float:
        """How many bins are worth one of independent noise, in a sum over many."""
        return float(2 * self.correlation.sum() - 1)

    def scaled(self, factor: Array | float) -> "Profiles":
        """The profiles times a factor that has no error of its own."""
        return replace(
            self,
            value=self.value * factor,
            variance=self.variance * factor**2,
            errors={source: error * factor for source, error in self.errors.items()},
        )

    def noisier(self, factor: Array) -> "Profiles":
        """The profiles with the variance of all their photon noise times a factor."""
        if (factor == 1).all():
            return self
        root = np.sqrt(factor)
        errors = {s: error * root if is_random(s) else error for s, error in self.errors.items()}
        return replace(self, variance=self.variance * factor, errors=errors)

    def rearranged(self, function: Callable[[Array], Array], *, flag: bool = True) -> "Profiles":
        """The profiles with one selection or sum applied to each array, or all but the `flag`."""

        def apply(array: Array) -> Array:
            return function(np.broadcast_to(array, self.value.shape))

        errors = {source: apply(error) for source, error in self.errors.items()}
        flags = apply(self.flag) if flag else self.flag
        return Profiles(apply(self.value), apply(self.variance), errors, flags, self.correlation)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Profiles":
        """The profiles repeated to fill a shape."""
        return replace(self, value=np.broadcast_to(self.value, shape))

    def cropped(self, bins: slice) -> "Profiles":
        """The profiles in a range of bins."""
        return self.rearranged(lambda array: array[:, bins])

    def bridged(self, z: Array, max_gap: float, scale_height: float = np.inf) -> "Profiles":
        """The profiles with gaps of up to `max_gap` filled from the bins on either side.

        The filling is linear, once a fall with this scale height has been taken out.
        """
        present = np.isfinite(self.value)
        if present.all():
            return self
        below, above = nearest_present(present)
        row, column = np.nonzero(~present & (below >= 0) & (above < z.size))
        below, above = below[row, column], above[row, column]
        short = z[above - 1] - z[below] <= max_gap + 1e-3
        row, column, below, above = row[short], column[short], below[short], above[short]
        if row.size == 0:
            return self
        upper = (z[column] - z[below]) / (z[above] - z[below])
        from_below = (1 - upper) * np.exp((z[below] - z[column]) / scale_height)
        from_above = upper * np.exp((z[above] - z[column]) / scale_height)

        def fill(array: Array) -> Array:
            filled = array.copy()
            filled[row, column] = from_below * array[row, below] + from_above * array[row, above]
            return filled

        return self.rearranged(fill, flag=False)

    def covariance_with_sum(self, weights: Array, *, above_only: bool = False) -> Array:
        """The covariance of each bin's noise with the sum of ``weights * noise``.

        That sum is over the profile, or over the bins above each. The variance of the whole sum
        is the sum of the weights times this covariance.
        """
        if self.correlation.size == 1 and not above_only:
            return np.where(weights == 0, 0.0, weights * self.variance)
        import scipy.ndimage

        noise = np.sqrt(np.nan_to_num(self.variance))
        lags = np.r_[self.correlation[:0:-1], self.correlation]
        if above_only:
            lags[: self.correlation.size] = 0
        return noise * scipy.ndimage.correlate1d(weights * noise, lags, mode="constant")

    def variances(self) -> tuple[Array, Array]:
        """The variance from photon noise, and that from all sources."""
        return self._variances

    @cached
    def _variances(self) -> tuple[Array, Array]:
        random, systematic = self.variance, None
        for source, error in self.errors.items():
            if source.endswith(COVARIANCE):
                random = random + 2 * error * self.errors[source.removesuffix(COVARIANCE)]
            elif is_random(source):
                random = random + error * error
            else:
                systematic = error * error if systematic is None else systematic + error * error
        if any(source.endswith(COVARIANCE) for source in self.errors):
            random = np.maximum(random, 0.0)
        return random, random if systematic is None else random + systematic

    def variances_of_sum(self, weights: Array) -> tuple[Array, Array]:
        """Of the sum of ``weights * value``: the variance from photon noise, and from the rest."""
        noise = weighted_sum(weights, self.covariance_with_sum(weights))
        errors = {source: weighted_sum(weights, error) for source, error in self.errors.items()}
        random, combined = Profiles(noise, noise, errors, self.flag).variances()
        return random, combined - random

    def fields(self, name: str, *, parts: bool = True) -> dict[str, Array]:
        """The arrays of a result called `name`; with `parts`, each error profile too."""
        random, combined = self.variances()
        blank = self.value * 0  # an uncertainty is NaN where its value is
        fields = {name: self.value, f"{name}_uncertainty_random": np.sqrt(random) + blank}
        same = combined is random
        fields[f"{name}_uncertainty"] = (
            fields[f"{name}_uncertainty_random"] if same else np.sqrt(combined) + blank
        )
        if self.errors:
            fields[f"{name}_noise"] = np.sqrt(self.variance) + blank
        if parts:
            fields |= {error_name(name, source): error for source, error in self.errors.items()}
        return {**fields, "quality_flag": self.flag}


def profile_outputs(
    name: str,
    sources: Iterable[str] = (),
    dims: tuple[str, ...] = ("altitude",),
    *,
    noise: bool = False,
) -> dict[str, Output]:
    """The outputs of `Profiles.fields` with these sources; with none, `noise` is optional.

    Examples
    --------
    >>> import xlidar
    >>> list(xlidar.extend.profile_outputs("aod", dims=()))
    ['aod', 'aod_uncertainty', 'aod_uncertainty_random', 'quality_flag']
    """
    errors = [error_name(name, source) for source in sources]
    names = [name, f"{name}_uncertainty", f"{name}_uncertainty_random"]
    names += [f"{name}_noise", *errors] if errors or noise else []
    return {**dict.fromkeys(names, Output(dims)), "quality_flag": Output(dims, FLAG_DTYPE)}


def no_totals(name: str) -> dict[str, Output]:
    """In place of the two uncertainties of a result that only the next kernel sees: a NaN each.

    That kernel takes the noise and each source of error, and works out its own totals.
    """
    return dict.fromkeys((f"{name}_uncertainty", f"{name}_uncertainty_random"), Output(()))


def independent_sum(source: str, parts: Iterable[Mapping[str, Array]]) -> dict[str, Array]:
    """One error profile, and its covariance, for a source that is independent in each part."""
    parts = [part for part in parts if source in part]
    error = np.copysign(
        np.sqrt(sum(part[source] ** 2 for part in parts)), sum(part[source] for part in parts)
    )
    key = source + COVARIANCE
    if not any(key in part for part in parts):
        return {source: error}
    shared = sum(part[source] * part.get(key, 0.0) for part in parts)
    return {source: error, key: np.where(error == 0, 0.0, shared / error)}
