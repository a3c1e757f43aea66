"""The sources of error that are correlated in altitude, and the variables that hold them."""

from collections.abc import Iterable
from dataclasses import dataclass

#: Marks the profile that holds the covariance of the noise with a source estimated from it.
COVARIANCE = "_covariance"


@dataclass(frozen=True)
class Source:
    """A source of error that moves a whole profile at once."""

    description: str
    #: True if it comes from photon noise, and so differs from one profile to the next.
    random: bool = False


#: The parts of a backscatter ratio's noise: if each profile has its own ratio, and if not.
RATIO_NOISE = tuple(f"ratio_noise_{part}" for part in range(5))
SHARED_RATIO_NOISE = tuple(f"backscatter_ratio_{part}" for part in range(5))

SOURCES = {
    "background": Source("the estimate of the background", random=True),
    "background_model": Source("the shapes that the fit of the background assumes"),
    "low_background": Source("the background of the lower of two glued signals", random=True),
    "glue": Source("the scale between two glued signals", random=True),
    "glue_drift": Source("an analog signal that is not proportional to the counted one"),
    "normalization": Source("the noise in the reference window", random=True),
    "shared_noise": Source("photon noise that many bins share", random=True),
    "saturation": Source("the dead time"),
    "gain_ratio": Source("the gain of the cross channel over that of the parallel one"),
    "reference": Source("the reference density"),
    "ozone": Source("ozone absorption"),
    "extinction": Source("molecular extinction"),
    "calibration": Source("the calibration"),
    "lidar_ratio": Source("the lidar ratio"),
    "overlap": Source("the overlap"),
    "cloud": Source("the lidar ratio of cloud"),
    "backscatter_ratio": Source("the backscatter ratio"),
    **dict.fromkeys(RATIO_NOISE, Source("a part of the backscatter ratio's noise", random=True)),
    **dict.fromkeys(SHARED_RATIO_NOISE, Source("a part of a shared backscatter ratio's noise")),
    "seed": Source("the seed temperature"),
    "gravity": Source("gravity"),
    "molar_mass": Source("the molar mass of air"),
    "systematic": Source("all sources but photon noise"),
}


def error_name(name: str, source: str) -> str:
    """The variable that holds the signed error of `name` from one source."""
    return f"{name}_error_{source}"


def sources_in(variables: Iterable[object], name: str) -> list[str]:
    """The sources for which these variables hold an error of `name`, in the table's order."""
    present = set(variables)
    # A covariance means nothing without its source.
    sources = (source for source in SOURCES if error_name(name, source) in present)
    keys = (key for source in sources for key in (source, source + COVARIANCE))
    return [key for key in keys if error_name(name, key) in present]


def is_random(source: str) -> bool:
    """Whether a source, or its covariance, stems from photon noise."""
    return SOURCES[source.removesuffix(COVARIANCE)].random
