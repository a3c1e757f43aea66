import pytest

from xlidar import open_sonde


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Open text, bytes or a Dataset as a sonde's file."""
    path = tmp_path_factory.mktemp("sonde") / "sonde"

    def opened(content, **keywords):
        if hasattr(content, "to_netcdf"):
            content.to_netcdf(path, format="NETCDF3_CLASSIC", engine="netcdf4")
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_sonde(path, **keywords)

    return opened
