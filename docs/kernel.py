"""Run unseen before the examples of each page, when the manual is built."""

import warnings

import matplotlib.pyplot as plt
import xarray as xr
from IPython import get_ipython
from matplotlib.artist import Artist
from matplotlib.figure import Figure

shell = get_ipython()
shell.run_line_magic("matplotlib", "inline")
plt.rcParams["figure.dpi"] = 90
xr.set_options(display_expand_attrs=False, display_expand_coords=False, display_expand_data=False)


def without_artists(value, *args, show=shell.display_formatter.format, **kwargs):
    """Show a figure, but not the lines, meshes or labels that drawing it returns."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, Artist) and not isinstance(first, Figure):
        return {}, {}
    return show(value, *args, **kwargs)


shell.display_formatter.format = without_artists

# As in the tests.
warnings.simplefilter("error")
warnings.filterwarnings("ignore", "numpy.ndarray size changed", RuntimeWarning)
# ipykernel warns of its own code as it shuts down.
warnings.filterwarnings("ignore", category=PendingDeprecationWarning, module="ipykernel")
