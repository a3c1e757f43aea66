"""Against moto's S3 server, on the loopback address."""

import logging
import sys
import threading
import traceback
import uuid
from collections import Counter
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import fsspec
import pytest
import s3fs
import xarray as xr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import xlidar
from tests.cli.test_process import STATION, record
from tests.clusters import local_cluster
from tests.io.store.killing import profiles
from xlidar import LidarError
from xlidar.io import save
from xlidar.io.files.urls import without_credentials

SECRET = "not-a-real-secret"


class Server:
    """Notes each request, and can be told to refuse all writes from one on."""

    def __init__(self):
        self.app, self.lock = (
            DomainDispatcherApplication(create_backend_app),
            threading.Lock(),
        )
        self.requests, self.writes_left = [], float("inf")

    def __call__(self, environ, respond):
        with self.lock:
            self.requests.append((environ["REQUEST_METHOD"], environ["PATH_INFO"]))
            if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
                self.writes_left -= 1
                if self.writes_left < 0:
                    environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
                    respond("403 Forbidden", [("Content-Type", "application/xml")])
                    return [f"<Error><Code>Gone</Code><Message>{SECRET}</Message></Error>".encode()]
            answer = list(self.app(environ, respond))
            if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
                self.written()
            return answer

    def written(self):
        """For a test to replace."""


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    app = Server()
    served = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=served.serve_forever, daemon=True).start()
    app.options = {
        "key": "dummy",
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{served.port}",
    }
    app.options |= {"client_kwargs": {"region_name": "eu-west-1"}, "config_kwargs": {"proxies": {}}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        app.fs = s3fs.S3FileSystem(**app.options)
        yield app
    served.shutdown()
    served.server_close()


@pytest.fixture
def bucket(server):
    server.writes_left = float("inf")
    server.fs.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


def opened(server, url):
    server.fs.invalidate_cache()
    return xr.open_zarr(url, storage_options=server.options, chunks=None).load()


def everything(server, url):
    server.fs.invalidate_cache()
    return b"".join(server.fs.cat(server.fs.find(url)).values())


@pytest.mark.filterwarnings("ignore::xlidar.LidarWarning")
def test_a_real_night_goes_from_bucket_to_bucket_on_a_cluster(server, bucket, real_data, tmp_path):
    files = sorted((real_data / "licel/manaus-night").glob("RM*"))
    server.fs.pipe({f"{bucket}/raw/{file.name}": file.read_bytes() for file in files})

    def chain(raw):
        counts = raw.isel(channel=1).lidar.integrate("30 min", altitude="60 m")
        return counts.lidar.fernald(lidar_ratio=50)

    expected = chain(xlidar.open_raw(files)).compute()
    server.requests.clear()
    raw = xlidar.open_raw(f"{bucket}/raw", storage_options=server.options)
    on_opening = Counter(Path(path).name for _, path in server.requests)
    assert on_opening[bucket.removeprefix("s3://")] == 1
    with local_cluster(tmp_path) as cluster, cluster.get_client():
        chain(raw).lidar.save(f"{bucket}/aerosol.zarr", storage_options=server.options)
    in_all = Counter(Path(path).name for _, path in server.requests)
    assert {in_all[file.name] - on_opening[file.name] for file in files} == {1}
    assert {on_opening[file.name] for file in files[1:]} == {2}
    back = opened(server, f"{bucket}/aerosol.zarr")
    xr.testing.assert_equal(back.drop_vars("time_bounds"), expected)
    assert expected.aerosol_backscatter.notnull().any()
    assert SECRET.encode() not in everything(server, f"{bucket}/aerosol.zarr")


@pytest.mark.usefixtures("one_thread")
def test_an_append_that_is_killed_at_any_of_its_writes_loses_nothing(server, bucket):
    before, after = profiles([0])[["y"]], profiles([0, 1])[["y"]]
    save(before, f"{bucket}/a.zarr", storage_options=server.options)
    # What the bucket holds after each write is what a kill at that moment would leave.
    keys, states = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].buckets[bucket[5:]].keys, []

    def note():
        states.append({key: keys[key].value for key in keys})

    with mock.patch.object(server, "written", note):
        save(after, f"{bucket}/a.zarr", append=True, storage_options=server.options)
    sizes, memory = [], fsspec.filesystem("memory")
    for state in states:
        url = f"memory://{uuid.uuid4().hex}"
        memory.pipe({f"{url}/{key}": value for key, value in state.items()})
        left = xr.load_dataset(f"{url}/a.zarr", engine="zarr")
        sizes.append(left.sizes["time"])
        xr.testing.assert_equal(left, after.isel(time=slice(sizes[-1])))
        save(after, f"{url}/a.zarr", append=True)
        xr.testing.assert_equal(xr.load_dataset(f"{url}/a.zarr", engine="zarr"), after)
        assert not memory.glob(f"{url}/a.zarr/.xlidar*/**")
    assert sizes == sorted(sizes)
    assert sizes.count(1) > 10
    assert sizes[-1] == 2


def test_a_refused_write_is_reported_without_the_key(server, bucket):
    server.writes_left = 3
    with pytest.raises(LidarError, match="left as it was") as caught:
        save(profiles([0]), f"{bucket}/a.zarr", storage_options=server.options)
    assert "***" in str(caught.value)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("name", ["counts.nc", "counts.zarr"])
def test_saved_counts_open_again(server, bucket, name):
    counts = xlidar.simulate.rayleigh(night_length="20 min", bin_width="2 km")[["counts"]]
    counts.lidar.save(f"{bucket}/{name}", storage_options=server.options)
    back = xlidar.open_raw(f"{bucket}/{name}", storage_options=server.options)
    assert back.counts.chunks is not None
    xr.testing.assert_equal(back.counts.variable, counts.counts.variable)


def test_a_sonde_opens(server, bucket):
    table = (
        b"altitude (m),pressure (hPa),temperature (K)\n100,1000,290\n1000,900,284\n2000,795,277\n"
    )
    server.fs.pipe(f"{bucket}/sonde.csv", table)
    sonde = xlidar.open_sonde(f"{bucket}/sonde.csv", storage_options=server.options)
    assert sonde.air_temperature.sel(altitude=1000).item() == 284


def test_the_nightly_run_reads_and_writes_a_bucket(server, bucket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xlidar.station.output.draw_quicklook", lambda _, path: path.touch())
    Path("raw").mkdir()
    server.fs.pipe({f"{bucket}/{file}": file.read_bytes() for file in (record(1, 0), record(2, 0))})
    server.fs.pipe(f"{bucket}/station.toml", STATION.encode())

    def states():
        places = (f"{bucket}/{name}" for name in ("station.toml", "raw", "out"))
        run = xlidar.station.process(*places, storage_options=server.options)
        assert SECRET not in repr(run)
        return [state for state, _ in run.nights.values()]

    server.writes_left = 2  # the first night's record and one of its products
    assert states() == ["failed"] * 2
    server.writes_left = float("inf")
    assert states() == ["kept"] * 2
    assert states() == ["done"] * 2
    assert SECRET.encode() not in everything(server, f"{bucket}/out")
    server.fs.get(f"{bucket}/out/2011-07-01/temperature.nc", "back.nc")
    assert xr.load_dataset("back.nc").air_temperature.notnull().any()


def test_a_missing_driver_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(LidarError, match="gcsfs"):
        xlidar.open_raw("gs://station/raw")


def test_a_password_in_a_url_is_never_shown():
    with pytest.raises(LidarError, match="No files were found") as caught:
        xlidar.open_raw(f"memory://user:{SECRET}@host/raw")
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    "private", ["me:x@SECRET@host/a.nc", "me:x/SECRET@host/a.nc", "host/a.nc?st=08:00Z&sig=SECRET"]
)
def test_a_url_is_shown_without_password_or_signature(private):
    assert without_credentials(f"https://{private}") == "https://host/a.nc"
    assert without_credentials("https://host:80/me@home/a.nc") == "https://host:80/me@home/a.nc"


def test_a_folder_and_a_store_on_a_web_server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    record(1, 0), record(1, 5)
    local = xlidar.open_raw("raw", station_altitude=0).compute()
    local.lidar.save("counts.zarr")
    with ThreadingHTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as served:
        threading.Thread(target=served.serve_forever, daemon=True).start()
        for name in ("raw/", "counts.zarr"):
            raw = xlidar.open_raw(
                f"http://127.0.0.1:{served.server_port}/{name}", station_altitude=0
            )
            xr.testing.assert_equal(raw.counts.variable, local.counts.variable)
        served.shutdown()
