"""Forward models: simulated counts, and the truth behind them."""

from xlidar.simulate.elastic_lidar import elastic
from xlidar.simulate.filters import Filter
from xlidar.simulate.layer import Layer
from xlidar.simulate.licel_files import write_licel
from xlidar.simulate.raman_lidar import raman
from xlidar.simulate.rayleigh_lidar import rayleigh
from xlidar.simulate.wave import Wave

__all__ = ["Filter", "Layer", "Wave", "elastic", "raman", "rayleigh", "write_licel"]
