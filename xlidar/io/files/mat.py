"""The variables in a MATLAB file of version 5 to 7, or of 7.3, which is HDF5.

`scipy.io.loadmat` is not used, since one wrong byte can make it crash the interpreter.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from xlidar.io.files.errors import BadFileError
from xlidar.io.files.netcdf import hdf5_in_memory
from xlidar.io.files.text import MOST_BYTES
from xlidar.model.types import Array

_HEADER, _HDF5_HEADER = 128, 512
_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX, _PACKED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8"}
_NUMERIC = ("double", "single", *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")))
_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *_NUMERIC), 1))
_OPAQUE, _COMPLEX, _LOGICAL = 17, 0x800, 0x200
_MOST_NESTING = 32
#: Beyond this size, a file may unpack to so many times its own.
_ALWAYS_ALLOWED, _MOST_PACKING = 32 * 2**20, 200


class Variable(NamedTuple):
    """A variable, or a field of a struct."""

    #: Its class, such as "double" or "cell".
    kind: str
    shape: tuple[int, ...]
    #: As floats, if it holds real numbers and was asked for.
    values: Array | None = None

    def __str__(self) -> str:
        return f"{'x'.join(map(str, self.shape))} {self.kind}".strip()


def is_mat(head: bytes) -> bool:
    """Whether a file that starts with these bytes is MATLAB's."""
    return head.startswith(b"MATLAB ") and head[_HEADER - 2 : _HEADER] in _ORDERS


def variables_in(content: bytes, wanted: Collection[str]) -> dict[str, Variable]:
    """Those of a file that `is_mat`, fields as in ``Y.counts``. Only the `wanted` have values."""
    if content.startswith(b"\x89HDF", _HDF5_HEADER):
        # The library warns of cells and objects, which it leaves out.
        with warnings.catch_warnings(action="ignore"), hdf5_in_memory(content) as root:
            return dict(_in_group(root, "", wanted, _Allowance(len(content))))
    try:
        return dict(_in_elements(content, wanted))
    except BadFileError:
        raise
    except (ValueError, struct.error, zlib.error) as error:
        raise BadFileError(f"is damaged or cut short ({error}). Fetch or save it again") from None


class _Allowance:
    """The bytes that a file may still unpack to."""

    def __init__(self, size: int) -> None:
        self.left = min(max(_ALWAYS_ALLOWED, _MOST_PACKING * size), MOST_BYTES)

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise BadFileError(
                f"unpacks to more than {_MOST_PACKING} times its size or {MOST_BYTES >> 20} MiB. "
                "Save fewer variables in it, or save it with -nocompression"
            )


class _Elements:
    """Takes one element after another from some bytes."""

    def __init__(self, content: bytes | memoryview, order: str) -> None:
        self.rest, self.order = memoryview(content), order

    def take(self) -> tuple[int, memoryview]:
        """The type and content of the next."""
        code, size = struct.unpack_from(f"{self.order}II", self.rest)
        start, end = 8, 8 + size + (0 if code == _PACKED else -size % 8)
        if code >> 16:  # up to four bytes lie within the tag
            code, size, start, end = code & 0xFFFF, code >> 16, 4, 8
        content, self.rest = self.rest[:end][start : start + size], self.rest[end:]
        if len(content) < size:
            raise ValueError("a variable ends early")
        return code, content

    def numbers(self) -> Array:
        code, content = self.take()
        if code not in _TYPES:
            raise ValueError(f"numbers are of the unknown type {code}")
        return np.frombuffer(content, self.order + _TYPES[code])

    def sizes(self) -> tuple[int, ...]:
        numbers = self.numbers()
        if numbers.dtype.kind == "f" or not 0 < numbers.size <= 32 or numbers.min() < 0:
            raise ValueError("a variable has no valid size")
        return tuple(numbers.tolist())

    def matrix(self) -> "_Elements":
        code, content = self.take()
        if code != _MATRIX:
            raise ValueError(f"a variable is of the unknown type {code}")
        return _Elements(content, self.order)


def _in_elements(content: bytes, wanted: Collection[str]) -> Iterator[tuple[str, Variable]]:
    order, allowance = _ORDERS[content[_HEADER - 2 : _HEADER]], _Allowance(len(content))
    file = _Elements(memoryview(content)[_HEADER:], order)
    while file.rest:
        holder = file
        if struct.unpack_from(f"{order}I", file.rest)[0] == _PACKED:
            stream = zlib.decompressobj()
            holder = _Elements(stream.decompress(file.take()[1], allowance.left + 1), order)
            allowance.spend(len(holder.rest))
            if not stream.eof:
                raise ValueError("a packed variable ends early")
        yield from _in_matrix(holder.matrix(), "", wanted)


def _in_matrix(
    parts: _Elements, name: str, wanted: Collection[str]
) -> Iterator[tuple[str, Variable]]:
    """A field is given its `name`, and a variable holds its own."""
    if not parts.rest:
        return
    flags = parts.sizes()[0]
    shape = () if flags & 0xFF == _OPAQUE else parts.sizes()
    own = _name(parts.take()[1])
    name, kind = name or own, _CLASSES.get(flags & 0xFF, "object")
    if flags & (_COMPLEX | _LOGICAL):
        kind = "complex" if flags & _COMPLEX else "logical"
    if kind == "struct" and math.prod(shape) == 1 and name.count(".") < _MOST_NESTING:
        length, fields = parts.sizes()[0], parts.take()[1]
        for at in range(0, len(fields), length or 1):
            field = f"{name}.{_name(fields[at : at + length])}"
            yield from _in_matrix(parts.matrix(), field, wanted)
    elif name in wanted and kind in _NUMERIC:
        yield name, Variable(kind, shape, _floats(parts.numbers().reshape(shape, order="F")))
    elif name:  # MATLAB keeps the content of objects in a variable without one
        yield name, Variable(kind, shape)


def _name(content: memoryview) -> str:
    return bytes(content[:256]).partition(b"\0")[0].decode(errors="replace")


def _floats(values: Array) -> Array:
    with np.errstate(invalid="ignore"):  # of a signalling NaN
        return values.astype(float)


def _in_group(
    group: Any, prefix: str, wanted: Collection[str], allowance: _Allowance
) -> Iterator[tuple[str, Variable]]:
    for own, one in group.variables.items():
        name, attrs = prefix + own, one.__dict__
        kind, shape, values = str(attrs.get("MATLAB_class", "object")), one.shape[::-1], None
        if "MATLAB_empty" in attrs:  # which holds its shape in place of values
            kind, shape = "empty", ()
        elif kind in _NUMERIC and np.dtype(one.dtype).kind not in "fiu":
            kind = "complex"
        elif kind in _NUMERIC and name in wanted:
            allowance.spend(math.prod(shape) * one.dtype.itemsize)
            one.set_auto_maskandscale(False)
            values = _floats(np.asarray(one[...]).T)
        yield name, Variable(kind, shape, values)
    for own, one in group.groups.items():
        if "MATLAB_sparse" in one.__dict__:
            yield prefix + own, Variable("sparse", ())
        elif not own.startswith("#"):
            yield from _in_group(one, f"{prefix}{own}.", wanted, allowance)
