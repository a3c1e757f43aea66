"""Keep the import paths of the first release working, though their modules have moved."""

import importlib
import sys

MOVED = {
    "xlidar.io.engines": "xlidar.io.archive.engines",
    "xlidar.io.header": "xlidar.io.recorders.format",
    "xlidar.io.scan": "xlidar.io.archive.scan",
    "xlidar.model.blocks": "xlidar.engine.blocks",
    "xlidar.model.noise": "xlidar.uncertainty.noise",
    "xlidar.model.operation": "xlidar.engine.operation",
    "xlidar.model.prerequisites": "xlidar.engine.prerequisites",
    "xlidar.model.profiles": "xlidar.uncertainty.profiles",
}


def register() -> None:
    """Enter each module under its old name too."""
    for old, new in MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[package], name, sys.modules[old])
