"""The library's error and warning types."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class LidarError(ValueError):
    """Input that xlidar cannot use. The message names the cause and the fix.

    Examples
    --------
    >>> import xlidar
    >>> try:
    ...     xlidar.atmosphere("ussa67", "30 km")
    ... except xlidar.LidarError as error:
    ...     print(error)
    model='ussa67' is not one of 'msis00', 'msis21', 'msis00_monthly', 'msis21_monthly',
    'ussa76'. Did you mean 'ussa76'?
    """


class LidarWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention.

    Examples
    --------
    At 589 nm, this background window reaches into the sodium layer.

    >>> import warnings
    >>> import xlidar
    >>> raw = xlidar.simulate.rayleigh(night_length="15 min", wavelength="589 nm")
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     signal = raw.lidar.subtract_background(("100 km", "120 km"))
    >>> caught[0].category is xlidar.LidarWarning
    True
    """


def warn(message: str) -> None:
    """Issue a `LidarWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LidarWarning, stacklevel=level)
