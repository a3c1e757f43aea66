"""Figures of the products."""

from xlidar.plot.kinds import KINDS, plot

__all__ = ["KINDS", "plot"]
