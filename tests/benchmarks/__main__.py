"""Measure speed and memory as ratios in one run: ``python -m tests.benchmarks [PART...]``.

The parts are ``peers``, ``raman``, ``latency``, ``archive`` and ``tables``; by default all. The
first installs the peers into an environment of their own. All is kept under ``build/benchmarks``.
"""

import argparse
import os
import platform
from pathlib import Path

from tests.benchmarks import archive, peers, tables

PARTS = {
    "peers": peers.compare,
    "raman": peers.raman,
    "latency": peers.latency,
    "archive": archive.measure,
    "tables": tables.measure,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART")
parser.add_argument("--folder", type=Path, default=Path("build/benchmarks"))
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"{unknown} is not among {list(PARTS)}")
arguments.folder.mkdir(parents=True, exist_ok=True)
print(f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} cores")
for part in arguments.parts or PARTS:
    PARTS[part](arguments.folder.resolve())
