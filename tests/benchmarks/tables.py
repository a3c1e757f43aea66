"""Large tables beside `pandas.read_csv`, each reading in a process of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import xlidar
from tests.benchmarks.timing import peak_memory, report

MEGABYTES, BINS, RUNS = 200, 2000, 3
#: How each is written, which pandas is told and xlidar is not.
FORMS = {
    "commas": {},
    "semicolons and decimal commas": {"sep": ";", "decimal": ",", "float_format": "%.3f"},
    "tabs in GBK": {"sep": "\t", "encoding": "gbk", "lineterminator": "\r\n"},
    "tabs in UTF-16": {"sep": "\t", "encoding": "utf-16", "lineterminator": "\r\n"},
    "blanks, quotes and 19 digits": {"sep": " ", "float_format": "%.18e"},
    "a column for each time": {},
}


def write(path, form, megabytes):
    options, random = dict(FORMS[form]), np.random.default_rng(0)
    encoding, altitude = options.pop("encoding", "ascii"), 60 * np.arange(1, BINS + 1)
    mean = 9e4 * np.exp(-altitude / 3e4)
    times = pd.date_range("2020-03-04 12:00", periods=10**5, freq="s")
    with path.open("w", encoding=encoding, newline="") as file:
        if form == "a column for each time":
            count = round(megabytes * 1e6 / BINS / 5.55)
            frame = pd.DataFrame(random.poisson(mean[:, None], (BINS, count)), altitude)
            frame.set_axis(times[:count], axis=1).to_csv(file, index_label="altitude (m)")
            return
        counts = random.poisson([mean / 10, mean])
        low, high = counts * random.uniform(1, 2, BINS) if "float_format" in options else counts
        frame = pd.DataFrame({"time": "@ @", "altitude (m)": altitude, "low": low, "high": high})
        spelling = "%Y-%m-%d %H:%M:%S"
        if encoding == "gbk":
            frame.columns, spelling = ["北京时间", "海拔(米)", "低", "高"], "%Y年%m月%d日 %H:%M:%S"
        header, rows = frame.to_csv(index=False, **options).split("\n", 1)
        file.write(f"{header}\n")
        for moment in times:
            file.write(rows.replace("@ @", moment.strftime(spelling)))
            if file.tell() >= megabytes * 1e6:
                return


def read(reader, form, path):
    """The processor's time for a first, tiny table and then for this one; and the peak memory."""
    import dask.array  # noqa: F401, which is no part of reading

    options = {key: FORMS[form][key] for key in FORMS[form].keys() & {"sep", "decimal", "encoding"}}
    tiny, seconds = Path(path).with_name("tiny.csv"), []
    tiny.write_text("time,altitude (m),a\n2020-03-04 20:00,60,5\n2020-03-04 20:00,120,4\n")
    for one, told in ((tiny, {}), (path, options)):
        start = time.process_time()
        if reader == "pandas":
            pd.read_csv(one, **told)
        else:
            xlidar.open_raw(one).load()
        seconds.append(time.process_time() - start)
    return *seconds, peak_memory()


def apart(*arguments):
    command = [sys.executable, "-m", "tests.benchmarks.tables", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def measure(folder, scale, forms=FORMS):
    path, tenth = folder / "table.csv", folder / "tenth.csv"
    megabytes = MEGABYTES * scale
    for form in forms:
        write(path, form, megabytes)
        write(tenth, form, megabytes / 10)
        jobs = (("pandas", path), ("xlidar", path), ("xlidar", tenth))
        runs = np.array([[apart(who, form, one) for who, one in jobs] for _ in range(RUNS)])
        (*theirs, _), (first, large, _), (_, small, _) = runs.min(axis=0)
        theirs, memory = sum(theirs), runs[:, 1, 2].max()
        # What a process pays once counts against pandas, but would flatter the growth.
        ours, growth = first + large, large / small
        path.unlink()
        tenth.unlink()
        times = f"{ours:.1f} s ({first:.1f} s to start), pandas {theirs:.1f} s"
        times += f", ratio {ours / theirs:.1f}"
        report(f"{megabytes:g} MB, {form}", times, 3, ours <= 3 * theirs)
        report("  peak memory", f"{memory / 1e9:.2f} GB", "1 GB", memory < 1e9)
        report("  growth of time, from a tenth to all", f"{growth:.1f}", 12, growth <= 12)


if __name__ == "__main__":
    print(json.dumps(read(*sys.argv[1:])))
