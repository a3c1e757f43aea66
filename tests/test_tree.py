"""`.lidar` on a DataTree of stations."""

import pytest
import xarray as xr

import xlidar
from tests import test_conformance as conformance

NORTH = conformance.counts()
SOUTH = xlidar.simulate.rayleigh(night_length="1 h", bin_width="300 m", latitude=-40)[["counts"]]


def stations():
    root = xr.Dataset(attrs={"network": "simulated"})
    return xr.DataTree.from_dict({"/": root, "north/rayleigh": NORTH, "south": SOUTH.chunk()})


def test_each_node_gets_what_its_dataset_would():
    result = stations().lidar.integrate("30 min", altitude="1.5 km").lidar.temperature()
    for path, data in (("north/rayleigh", NORTH), ("south", SOUTH)):
        expected = data.lidar.integrate("30 min", altitude="1.5 km").lidar.temperature()
        xr.testing.assert_allclose(result[path].to_dataset(), expected)
    assert result["south"].air_temperature.chunks is not None
    assert result.attrs == {"network": "simulated"}


def test_every_method_is_there():
    public = [
        {n for n in vars(c) if n[0] != "_"}
        for c in (xlidar.LidarAccessor, xlidar.LidarTreeAccessor)
    ]
    assert public[0] == public[1]


def test_coordinates_above_a_node_describe_it_and_may_be_changed():
    shared = SOUTH.drop_vars("counts")
    bare = xr.Dataset({"counts": SOUTH.counts.variable})
    tree = xr.DataTree.from_dict({"/": shared, "a": bare, "b": bare})
    result = tree.lidar.integrate("30 min").lidar.temperature()
    xr.testing.assert_equal(
        result["b"].air_temperature,
        SOUTH.lidar.integrate("30 min").lidar.temperature().air_temperature,
    )


def test_an_argument_that_is_a_tree_goes_by_path():
    temperatures = stations().lidar.temperature()
    own = xr.DataTree.from_dict({"south": temperatures["south"].to_dataset().compute()})
    result = own.lidar.compare(temperatures.compute())
    assert abs(result["south"].mean_difference).max() < 0.5
    with pytest.raises(xlidar.LidarError, match=r"'/north/rayleigh'.*without this node"):
        temperatures.lidar.compare(own)


def test_an_error_names_its_node():
    with pytest.raises(xlidar.LidarError, match=r"'/south'.*names none of the data's channels"):
        stations().lidar.glue("low", high="high")


def test_tables_and_saving(tmp_path):
    tree = xr.DataTree.from_dict({"a": conformance.events(), "b": conformance.events()})
    rows = len(conformance.events().lidar.gw_table())
    assert tree.lidar.gw_table().node.tolist() == ["a"] * rows + ["b"] * rows
    with pytest.raises(xlidar.LidarError, match=r"tree\['b'\].to_dataset\(\).lidar.save"):
        tree.lidar.save(tmp_path / "all.nc")
    tree["b"].lidar.save(tmp_path / "b.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "b.nc"), conformance.events())
