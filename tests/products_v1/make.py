"""How the products in this folder were made: ``python -m tests.products_v1.make FOLDER``.

They are the simulated data of the tests, cut to a few values and saved in format version 1. Later
releases must open them, so never write them again; a new kind of product gets a new file.
Each is packed with xz, because a netCDF-4 file spends some kilobytes on every variable.
"""

import lzma
import sys
import tarfile
import tempfile
from pathlib import Path

import xlidar
from tests import test_conformance as conformance
from tests.io import writers
from tests.io.references import test_aeronet, test_cosmic, test_saber, test_sonde
from xlidar import simulate

#: Beside the first case of each operation: those that give another kind of product.
_OTHER_KINDS = ("compare-aod", "climatology-season")


def products(scratch):
    """By name, a function that makes one product of each kind."""
    (scratch / "sonde").write_text(test_sonde.igra())
    (scratch / "aeronet").write_text(test_aeronet.TEXT)
    licel = writers.write_licel(scratch / "licel", {"BT0": range(9), "BC0": range(9)})
    mcs = writers.write_mcs(scratch / "R1.mcs", range(9))
    saber = test_saber.write(scratch / "saber", test_saber.events())
    cosmic = test_cosmic.write(scratch)
    makers = {
        "licel": lambda: xlidar.open_raw(licel),
        "mcs": lambda: xlidar.open_raw(mcs),
        "sonde": lambda: xlidar.open_sonde(scratch / "sonde"),
        "aeronet": lambda: xlidar.open_aeronet(scratch / "aeronet", site="Near"),
        "saber": lambda: xlidar.open_saber(saber),
        "cosmic": lambda: xlidar.open_cosmic(cosmic),
        "atmosphere": conformance.overpasses,
        "simulated_rayleigh": lambda: simulate.rayleigh(night_length="1 h", bin_width="2 km"),
        "simulated_raman": lambda: simulate.raman(bin_width="600 m", bins=40),
        "simulated_elastic": lambda: simulate.elastic(),
    }
    for case in reversed(conformance.CASES):
        name = case if case in _OTHER_KINDS else case.split("-")[0]
        makers[name] = lambda case=case: conformance.eager(case)
    return makers


def cut(data):
    """Two values along each dimension, but enough of a profile for the next step."""
    if "altitude" in data.dims and data.sizes["altitude"] > 12:
        first = data.sizes["altitude"] // 3
        data = data.isel(altitude=slice(first, first + 12))
    short = {dim: 2 for dim in data.dims if dim not in ("altitude", "wave", "source", "time")}
    return data.head(short | ({"time": 3} if "time" in data.dims else {}))


def main(folder):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for kind, make in products(scratch).items():
            if not (path := folder / f"{kind}.nc.xz").exists():
                cut(make()).lidar.save(scratch / "product.nc")
                path.write_bytes(lzma.compress((scratch / "product.nc").read_bytes()))
        if not (path := folder / "counts.zarr.tar.xz").exists():
            counts = conformance.counts().isel(time=[0, 1], channel=[1])
            counts.lidar.save(scratch / "counts.zarr")
            with tarfile.open(path, "w:xz") as archive:
                archive.add(scratch / "counts.zarr", "counts.zarr", filter=_without_owner)


def _without_owner(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    main(Path(sys.argv[1]))
