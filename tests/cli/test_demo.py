import os
import re
import subprocess
import sys

import matplotlib.image
import pytest
import xarray as xr
from click.testing import CliRunner

from xlidar.cli import main


def test_demo_recovers_the_truth_and_writes_its_files_without_a_display(tmp_path):
    env = {k: v for k, v in os.environ.items() if "DISPLAY" not in k} | {"MPLBACKEND": "TkAgg"}
    command = [sys.executable, "-m", "xlidar.cli", "demo"]
    run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    assert "simulated" in run.stdout
    rows = re.findall(r"([\d.]+) \+/- *([\d.]+) +([\d.]+)$", run.stdout, re.MULTILINE)
    rows = [tuple(map(float, row)) for row in rows]
    assert len(rows) == 17
    assert all(name in run.stdout for name in ("Chen", "Deng", "Gong", "Liu", "Hu"))
    for value, uncertainty, true in rows:
        assert abs(value - true) < 3 * uncertainty
    assert [row[0] for row in rows[10:12]] == pytest.approx([7.8, 4], rel=0.05)
    with xr.open_dataset(tmp_path / "xlidar-demo.nc") as saved:
        assert "simulated" in saved.title
        error = (saved.air_temperature - saved.true_temperature).sel(altitude=slice(30e3, 45e3))
        assert abs(error.mean()) < 0.5
    assert matplotlib.image.imread(tmp_path / "xlidar-demo.png").std() > 0.1


def test_a_failure_is_one_message_and_status_1(tmp_path, monkeypatch):
    blocked = "xlidar-demo.nc"
    monkeypatch.chdir(tmp_path)
    (tmp_path / blocked).mkdir()
    result = CliRunner().invoke(main, ["demo"], catch_exceptions=False)
    assert result.exit_code == 1
    assert result.output.splitlines()[-1].startswith("Error: Cannot")
    assert blocked in result.output.splitlines()[-1]
