"""Write raw files as recorders do, without the help of the code under test."""

import struct
from datetime import datetime, timedelta

import numpy as np

START = datetime(2020, 3, 4, 20, 0, 0)


def write_mcs(path, counts, start=START, *, shots=5000, dwell=2.0, unit=0, date="%m-%d-%y"):
    header = bytearray(256)
    struct.pack_into("<hBBBB", header, 0, -4, 1, 0, unit, 1)
    struct.pack_into("<HII", header, 10, len(counts), shots, shots + 1)
    header[20:36] = start.strftime("%H:%M:%S" + date).encode()
    header[62] = 0xAA
    struct.pack_into("<f", header, 222, dwell)
    path.write_bytes(header + np.asarray(counts, "<u4").tobytes())
    return path


def write_licel(
    path,
    datasets,
    start=START,
    *,
    seconds=60,
    place="0100 -060.0 -003.1 00",
    shots=600,
    widths=None,
    light="00532.o",
    volts=0.5,
    comment="",
    newline="\r\n",
    site="Sao Paul",
    encoding="utf-8",
    scan=None,
    shift="00 000",
):
    """`datasets` maps ids (BT0, BC0, S2A0, OF0) to counts, and `widths` ids to metres."""
    times = (f"{t:%d/%m/%Y %H:%M:%S}" for t in (start, start + timedelta(seconds=seconds)))
    lines = [
        "RM2030420.010",
        f"{site} {' '.join(times)} {place}",
        *([scan] if scan else []),
        f"0000000 0010 {shots:07d} 0010 {len(datasets):02d}",
    ]
    for label, counts in datasets.items():
        kind = {"BT": 0, "BC": 1, "S2": 2, "OF": 5}[label[:2]]
        bits, level = (0, 3.1746) if kind == 1 else (12, volts)
        lag = "00 000" if kind else shift
        lines.append(
            f"1 {kind} 2 {len(counts):05d} 1 0920 {(widths or {}).get(label, 7.5):.2f} {light} "
            f"0 0 {lag} {bits:02d} {shots:06d} {level:.3f} {label} {comment}"
        )
    header = "".join(f" {line:77}{newline}" for line in lines) + newline
    body = b"".join(np.asarray(c).astype("<u4").tobytes() + b"\r\n" for c in datasets.values())
    path.write_bytes(header.encode(encoding) + body)
    return path
