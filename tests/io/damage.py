"""Cut and alter a file, and require data or a LidarError of it."""

import tracemalloc
import warnings

from hypothesis import strategies as st

import xlidar

_PIECES = st.sampled_from([b"", b"\n", b",", b";", b" ", b"\0", b"-", b"e99", b"nan", b"9" * 9])
DAMAGE = st.tuples(
    st.lists(st.tuples(st.floats(0, 1), _PIECES | st.binary(max_size=3)), max_size=3),
    st.just(1.0) | st.floats(0, 1),
)


def survives(path, content, damage, *, in_place=False, named=True, **arguments):
    edits, kept = damage
    content = bytearray(content)
    for where, piece in edits:
        at = int(where * (len(content) - 1))
        content[at : at + (len(piece) if in_place else 1)] = piece
    path.write_bytes(content[: round(kept * len(content))])
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xlidar.LidarWarning)
            outcome = xlidar.open_raw(path, **arguments).compute()
    except xlidar.LidarError as error:
        outcome = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    if isinstance(outcome, str):
        assert path.name in outcome or not named
    else:
        assert outcome.get("counts", outcome.get("range_corrected_signal")).size
    assert peak < 100e6
