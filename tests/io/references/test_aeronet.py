import contextlib
import zipfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests import forward
from tests.aerosol import sky
from xlidar import LidarError, open_aeronet

# Simulated: the depth falls as 1 / wavelength, and is 0.2 and 0.4 at 532 nm.
TEXT = """AERONET Version 3;
Version 3: AOD Level 1.5
AERONET_Site,Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year,AOD_1020nm,AOD_532nm,AOD_500nm,\
AOD_675nm,AOD_Empty,Site_Latitude(Degrees),Site_Longitude(Degrees)
Near,02:03:2020,13:00:00,62,0.104314,-999.,0.212800,0.157630,-999.,10.000000,90.000000
Far,02:03:2020,13:00:00,62,0.208627,-999.,0.425600,0.315259,-999.,50.000000,-30.000000
Near,02:03:2020,09:00:00,62,0.104314,-999.,-999.,0.157630,-999.,10.000000,90.000000
"""
SEVEN = [340, 380, 440, 500, 675, 870, 1020]
EIGHT = [*SEVEN, 1640]
# Records; the first one's time, depth at 500 nm and exponent; the mean depth; the channels.
REAL = {
    "*Lille.lev10": (28, "2014-03-30T06:28:01", 0.545003, 0.283293, 0.748811, EIGHT),
    "*Lille.lev20": (9, "2014-03-30T06:49:09", 0.529113, 0.282212, 0.500694, EIGHT),
    "*Itajuba.lev20": (63, "2016-09-21T16:56:03", 0.035849, 1.118486, 0.148456, EIGHT),
    "*Itajuba.zip": (63, "2016-09-21T16:56:03", 0.035849, 1.118486, 0.148456, EIGHT),
    "*Paulista.lev15": (344, "2016-10-26T09:06:02", 0.356752, 0.788402, 0.101550, SEVEN),
    "*Abisko.lev20": (14, "2007-07-23T10:44:44", 0.046811, 1.243402, 0.070459, SEVEN),
    "*example.txt": (562, "2000-06-01T16:25:37", 0.011728, 0.695596, 0.015265, SEVEN),
    "*aod.dat": (14, "2021-07-10T13:14:27", 0.230525, 0.507456, 0.164517, EIGHT),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("aeronet") / "photometer.txt"

    def opened(text=TEXT, *args, saved_as="utf-8", **options):
        path.write_bytes(text.encode(saved_as))
        return open_aeronet(path, *args, **options)

    return opened


@pytest.mark.parametrize("pattern", REAL)
def test_real_files(real_data, pattern, tmp_path):
    count, time, depth, exponent, mean, channels = REAL[pattern]
    data = open_aeronet(next((real_data / "aeronet").glob(pattern)))
    green = data.sel(wavelength=500e-9)
    assert green.aod.count() == data.sizes["time"] == count
    assert green.aod.sel(time=time) == depth
    assert green.angstrom_exponent.sel(time=time) == exponent
    assert green.aod.mean() == pytest.approx(mean, abs=5e-7)
    np.testing.assert_allclose(data.wavelength * 1e9, channels)
    assert ("not cloud-screened" in data.title) == (data.level == "1.0") == ("lev10" in pattern)
    assert (data.averaging == "daily") == ("Abisko" in pattern)
    assert data.latitude.dims == (("time",) if "dat" in pattern else ())
    data.lidar.save(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc"), data)


def test_version_2_has_its_place_in_the_preamble(real_data):
    data = open_aeronet(real_data / "aeronet/140330_140330_Lille.lev20")
    place = [data[name].item() for name in ("site", "latitude", "longitude", "station_altitude")]
    assert place == ["Lille", 50.612, 3.142, 60]


def test_sites_and_interpolation(read, tmp_path):
    data = read(TEXT, "532 nm")
    assert data.site.values.tolist() == ["Near", "Near", "Far"]
    assert (np.diff(data.time) > np.timedelta64(0, "s")).all()
    np.testing.assert_allclose(data.aod, [0.2, 0.2, 0.4], atol=2e-6)
    assert read(site="far").latitude.item() == 50
    data.lidar.save(tmp_path / "saved.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "saved.nc"), data)


def test_daily_means_are_at_local_noon(read):
    data = read(TEXT.replace("AOD_Empty", "N[AOD_500nm]"), site="Far")
    assert data.time == np.datetime64("2020-03-02T14:00")
    assert data.averaging == "daily"


@pytest.mark.parametrize("wavelength", [None, "532 nm"])
@pytest.mark.parametrize("site", [None, "Near"])
def test_the_lidar_takes_the_site_near_it(read, wavelength, site):
    series = read(TEXT, wavelength, site=site)
    series["time"] = series.time - np.datetime64("2020-03-02T13:10") + np.datetime64(forward.START)
    counts = sky.counts((sky.haze(0.2), 50)).lidar.assign_instrument(latitude=10, longitude=90)
    constant = counts.lidar.lidar_constant(series, ref=sky.AIR)
    assert constant.lidar_constant == pytest.approx(sky.CONSTANT, rel=2e-3)
    solved = counts.lidar.fernald(aod=series, ref=sky.AIR)
    assert solved.aerosol_lidar_ratio == pytest.approx(50, abs=0.5)
    compared = counts.lidar.aod(constant, ref=sky.AIR).lidar.compare(series)
    assert compared.reference == pytest.approx(0.2, abs=2e-6)
    with pytest.raises(LidarError, match="altitude does not apply"):
        solved.lidar.compare(series, altitude=("1 km", "2 km"))


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("\n", "<br>\r\n"),
        TEXT.replace("02:03:2020", "3/2/2020").replace("13:00:00", "1:00:00 PM"),
        TEXT.replace("02:03:2020", "02/03/2020"),
        TEXT.replace("02:03:2020", "2020-03-02"),
        TEXT + TEXT.splitlines()[-1].upper(),
        TEXT + "Mean,,,,0.139085,,,,,,",
    ],
)
def test_as_people_save_it(read, text):
    xr.testing.assert_equal(read(text, saved_as="utf-16"), read())


def test_the_zip_gives_the_aerosols_depth(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.tot_lev15", TEXT.replace("nm,", "nm-Total,"))
        archive.writestr("a.lev15", TEXT)
    xr.testing.assert_equal(open_aeronet(tmp_path / "a.zip"), read())
    with pytest.raises(LidarError, match="total optical depth"):
        open_aeronet(tmp_path / "a.zip", member="a.tot_lev15")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (TEXT, {"site": "Other"}, "'Far', 'Near'"),
        (TEXT, {"wavelength": "2 um"}, "do not give 2000 nm"),
        (TEXT[:-30], {}, "line 6"),
        (TEXT.replace("02:03", "02:13"), {}, "line 4"),
        (TEXT.replace("02:03:2020", "05/03/2020"), {}, "disagrees"),
        (TEXT.replace("AOD_532", "AOD_500"), {}, "two columns"),
    ],
)
def test_refusals(read, text, options, cause):
    with pytest.raises(LidarError, match=f"photometer.txt.*{cause}"):
        read(text, **options)


@given(st.integers(0, len(TEXT)), st.integers(0, 40), st.text("09:,.-e\nN", max_size=4))
def test_damage_gives_data_or_our_error(read, start, length, filling):
    with contextlib.suppress(LidarError):
        assert read(TEXT[:start] + filling + TEXT[start + length :]).aod.count() > 0
