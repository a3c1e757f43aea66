"""The ``.lidar`` accessor of a DataTree, which calls a method on each station or instrument."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from xlidar.accessor import LidarAccessor
from xlidar.model.errors import LidarError


@xr.register_datatree_accessor("lidar")
class LidarTreeAccessor:
    """The methods of `LidarAccessor`, on every node of a DataTree that holds data.

    The result is a tree with the same paths. An argument that is a DataTree gives each node the
    one at its own path. `gw_table` gives one table with a column `node`, and `plot` a mapping from
    path to plot. `save` takes a tree in which one node holds data.

    Examples
    --------
    >>> import xarray as xr
    >>> import xlidar
    >>> hefei = xlidar.simulate.rayleigh("deng2017", night_length="1 h")
    >>> haikou = xlidar.simulate.rayleigh("gong2023", night_length="1 h")
    >>> tree = xr.DataTree.from_dict({"hefei": hefei, "haikou": haikou})
    >>> sums = tree.lidar.integrate("night")
    >>> {name: node.sizes["time"] for name, node in sums.children.items()}
    {'hefei': 1, 'haikou': 1}
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree


def _on_each_node(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def on_tree(self: LidarTreeAccessor, /, *args: Any, **kwargs: Any) -> Any:
        tree = self._tree
        nodes = {path: node for path, node in tree.subtree_with_keys if _holds_data(node)}
        if not nodes:
            raise LidarError("No node of the tree holds data. Check what you selected.")
        if name == "save" and len(nodes) > 1:
            raise LidarError(
                f"save writes one product, but the tree holds {len(nodes)}. Save each to a path of "
                f"its own, as in tree[{list(nodes)[-1]!r}].to_dataset().lidar.save('one.nc')."
            )
        results = {}
        for path, node in nodes.items():
            try:
                results[path] = method(
                    LidarAccessor(_dataset(node)),
                    *(_for_node(value, path) for value in args),
                    **{key: _for_node(value, path) for key, value in kwargs.items()},
                )
            except LidarError as error:
                raise LidarError(f"In the node {node.path!r}: {error}") from error
        if name == "gw_table":
            return pd.concat(results, names=["node"]).reset_index(level=0).reset_index(drop=True)
        if name in ("plot", "save"):
            return results if name == "plot" else None
        return _as_tree(tree, results)

    return on_tree


def _holds_data(node: xr.DataTree) -> bool:
    """Single values on a node with children only describe those."""
    variables = node.data_vars.values()
    return bool(variables) and (node.is_leaf or any(variable.ndim for variable in variables))


def _dataset(node: xr.DataTree) -> xr.Dataset:
    """A node's data, with the coordinates above it that fit: xarray hands down only indexes."""
    data = node.to_dataset()
    for parent in node.parents:
        above = {
            name: coordinate.variable
            for name, coordinate in parent.coords.items()
            if name not in data.variables and set(coordinate.dims) <= set(data.dims)
        }
        data = data if _holds_data(parent) else data.assign_coords(above)
    return data


def _for_node(value: Any, path: str) -> Any:
    if not isinstance(value, xr.DataTree):
        return value
    nodes = dict(value.subtree_with_keys)
    if path not in nodes:
        raise LidarError("An argument is a tree without this node. Give it one, or give a Dataset.")
    return _dataset(nodes[path])


def _as_tree(tree: xr.DataTree, results: dict[str, xr.Dataset]) -> xr.DataTree:
    """Nodes without data keep what describes them, but no axes, which a step may have changed."""
    for path, node in tree.subtree_with_keys:
        own = node.to_dataset(inherit=False)
        results.setdefault(path, own.drop_dims(list(own.dims)))
    try:
        return xr.DataTree.from_dict(results, name=tree.name)
    except ValueError as error:
        raise LidarError(
            "The result of a node does not fit the axes of that of the node above it, as it must "
            "in a tree. Hold the data in nodes side by side."
        ) from error


for _name, _method in vars(LidarAccessor).items():
    if not _name.startswith("_"):
        setattr(LidarTreeAccessor, _name, _on_each_node(_name, _method))
