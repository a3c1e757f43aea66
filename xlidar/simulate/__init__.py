"""Forward models: simulated counts, and the truth behind them."""

from xlidar.simulate.rayleigh_lidar import rayleigh
from xlidar.simulate.wave import Wave

__all__ = ["Wave", "rayleigh"]
