"""Measure speed and memory as ratios in one run: ``python -m tests.benchmarks [PART...]``.

By default all parts run. ``peers`` installs the peers into an environment of their own, and
``release`` needs a git checkout. All is kept under ``build/benchmarks``.
"""

import argparse
import os
import platform
from pathlib import Path

from tests.benchmarks import archive, latency, optimal, peers, release, tables

PARTS = {
    "release": release.compare,
    "peers": peers.compare,
    "raman": peers.raman,
    "latency": latency.measure,
    "smooth": latency.smooth,
    "optimal": optimal.measure,
    "archive": archive.on_threads,
    "workers": archive.on_workers,
    "recovery": archive.recovery,
    "tables": tables.measure,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parser.add_argument("--folder", type=Path, default=Path("build/benchmarks"))
parser.add_argument(
    "--scale", type=float, default=1.0, help="the share of the profiles, nights and megabytes"
)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"{unknown} is not among {list(PARTS)}")
arguments.folder.mkdir(parents=True, exist_ok=True)
print(f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} cores")
for part in arguments.parts or PARTS:
    PARTS[part](arguments.folder.resolve(), arguments.scale)
