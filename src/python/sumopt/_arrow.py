"""Tables as Arrow C streams. pandas needs pyarrow to make one, so its frames get ours."""

import ctypes as c
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _library as abi

_FORMATS = {
    **{"i1": "c", "i2": "s", "i4": "i", "i8": "l", "u1": "C", "u2": "S", "u4": "I", "u8": "L"},
    **{"f4": "f", "f8": "g", "b1": "b"},
}
_Release = c.CFUNCTYPE(None, c.c_void_p)
_Get = c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p)
_KEEP = _Release(lambda _: None)  # the stream owns all memory
_pointer_in = c.PYFUNCTYPE(c.c_void_p, c.py_object, c.c_char_p)(
    ("PyCapsule_GetPointer", c.pythonapi)
)


class _Schema(c.Structure):
    _fields_ = abi.fields(
        (c.c_char_p, "format name metadata"),
        (c.c_int64, "flags n_children"),
        (c.c_void_p, "children dictionary"),
        (_Release, "release"),
        (c.c_void_p, "private_data"),
    )


class _Array(c.Structure):
    _fields_ = abi.fields(
        (c.c_int64, "length null_count offset n_buffers n_children"),
        (c.c_void_p, "buffers children dictionary"),
        (_Release, "release"),
        (c.c_void_p, "private_data"),
    )


class _Stream(c.Structure):
    _fields_ = abi.fields(
        (_Get, "get_schema get_next"),
        (c.c_void_p, "get_last_error"),
        (_Release, "release"),
        (c.c_void_p, "private_data"),
    )


def is_pandas(x: Any) -> bool:
    return hasattr(x, "iloc") and x.ndim == 2


class Stream:
    """Its `address` can be read once, for as long as this lives."""

    def __init__(self, table: Any) -> None:
        self._kept: list[Any] = []
        if is_pandas(table):
            self.address = self._export(table)
        else:
            self._kept.append(table.__arrow_c_stream__())
            self.address = _pointer_in(self._kept[0], b"arrow_array_stream")

    def _keep(self, part: Any) -> int:
        if part is None:
            return 0
        self._kept.append(part)
        return int(part.ctypes.data if isinstance(part, np.ndarray) else c.addressof(part))

    def _list(self, parts: Any) -> int:
        return self._keep((c.c_void_p * len(parts))(*map(self._keep, parts)))

    def _pair(self, kind: str, length: int, *buffers: Any) -> tuple[_Schema, _Array]:
        array = _Array(length, -1, 0, len(buffers), buffers=self._list(buffers), release=_KEEP)
        return _Schema(kind.encode(), release=_KEEP), array

    def _numbers(self, values: NDArray[Any], gaps: Any = None) -> tuple[_Schema, _Array]:
        if (kind := values.dtype.str[1:]) not in _FORMATS:
            kind = "f8"
        data = (
            np.packbits(values, bitorder="little")
            if kind == "b1"
            else np.ascontiguousarray(values, kind)
        )
        valid = None if gaps is None else np.packbits(~gaps, bitorder="little")
        return self._pair(_FORMATS[kind], len(values), valid, data)

    def _column(self, column: Any) -> tuple[_Schema, _Array]:
        """What is no number or time becomes a dictionary of the text that `to_csv` would write."""
        if column.dtype.kind in "biuf" and isinstance(column.dtype, np.dtype):
            return self._numbers(column.to_numpy())
        if column.dtype.kind in "biuf" and hasattr(column.dtype, "numpy_dtype"):
            values = column.to_numpy(column.dtype.numpy_dtype, na_value=0)
            return self._numbers(values, column.isna().to_numpy())
        if column.dtype.kind == "M":  # so that its text does not depend on the other rows
            times = column.to_numpy("datetime64[us]", na_value=np.datetime64("NaT"))
            schema, array = self._numbers(times.view(np.int64), np.isnat(times))
            schema.format = b"tsu:"
            return schema, array
        codes, values = column.factorize()
        texts = values.astype(str) if column.dtype.kind == "m" else map(str, values.tolist())
        words = [text.encode(errors="surrogateescape") for text in texts]
        ends = np.cumsum([0, *map(len, words)], dtype=np.int64)
        schema, array = self._numbers(codes, codes < 0)
        dictionary = self._pair(
            "U", len(words), None, ends, np.frombuffer(b"".join(words), np.uint8)
        )
        schema.dictionary, array.dictionary = map(self._keep, dictionary)
        return schema, array

    def _export(self, frame: Any) -> int:
        columns = [self._column(column) for _, column in frame.items()]
        for name, (own, _) in zip(frame.columns, columns, strict=True):
            own.name = str(name).encode(errors="surrogateescape")
        schema, batch = self._pair("+s", len(frame), None)
        schema.n_children = batch.n_children = len(columns)
        schema.children, batch.children = (
            self._list([pair[k] for pair in columns]) for k in (0, 1)
        )

        def giving(*parts: c.Structure) -> Any:
            left = iter(parts)

            def give(_: int, to: int) -> int:
                c.memmove(to, c.byref(part := next(left)), c.sizeof(part))
                return 0

            return _Get(give)

        return self._keep(_Stream(giving(schema), giving(batch, _Array()), release=_KEEP))
