"""Every kind of product passes ``compliance-checker -t cf:1.11 -c strict``, offline."""

import warnings

import netCDF4
import pytest
import xarray as xr

from tests.products_v1 import make
from tests.test_old_products import KINDS


@pytest.fixture(scope="module")
def complaints():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the checker's other suites warn as they load
        from compliance_checker.cf.cf import CF1_11Check
        from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.checkers = {"cf:1.11": CF1_11Check}

    def of(path):
        with netCDF4.Dataset(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results, crashes = suite.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
        assert results
        assert not crashes
        scores = [(one, one.value) for one in results]
        return [(one.name, one.msgs) for one, (scored, due) in scores if scored < due]

    return of


@pytest.fixture(scope="module")
def makers(tmp_path_factory):
    return make.products(tmp_path_factory.mktemp("inputs"))


def test_every_kind_is_checked_and_kept(makers):
    assert set(makers) == set(KINDS), "add the new kind with tests/products_v1/make.py"


@pytest.mark.parametrize("kind", KINDS)
def test_passes(kind, makers, complaints, tmp_path):
    make.cut(makers[kind]()).lidar.save(tmp_path / "product.nc")
    assert complaints(tmp_path / "product.nc") == []


def test_passes_by_way_of_zarr(makers, complaints, tmp_path):
    makers["snr"]().lidar.save(tmp_path / "product.zarr")
    xr.open_zarr(tmp_path / "product.zarr").lidar.save(tmp_path / "product.nc")
    assert complaints(tmp_path / "product.nc") == []


def test_the_checker_finds_a_fault(makers, complaints, tmp_path):
    data = makers["mcs"]()
    data.counts.attrs["units"] = "photons galore"
    data.lidar.save(tmp_path / "product.nc")
    assert "galore" in str(complaints(tmp_path / "product.nc"))
