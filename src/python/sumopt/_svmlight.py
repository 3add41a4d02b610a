"""The library's reader of LIBSVM files."""

import bz2
import ctypes as c
import gzip
import lzma
import os
import re
from collections.abc import Callable
from io import BufferedIOBase, BufferedReader
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import _library as abi
from ._dataset import Dataset, read_stream

# By a pattern for the first bytes. "BZh" alone could begin a label.
_DECOMPRESSORS: dict[bytes, Callable[[BufferedReader], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def _read(source: abi.Source, file: BufferedReader) -> Dataset:
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, file.peek()):
            stream: BufferedIOBase
            with decompress(file) as stream:
                return read_stream(source, stream)
    # A pipe cannot be opened again without losing what the look at its start has taken.
    return Dataset(source) if file.seekable() else read_stream(source, file)


def load_svmlight(
    path: str | os.PathLike[str],
    *,
    n_features: int | None = None,
    dtype: DTypeLike = np.float64,
    zero_based: bool | None = None,
    multilabel: bool = False,
    threads: int = 0,
) -> tuple[Any, Any]:
    """Read a LIBSVM file in parallel, as (X, y). It may be compressed with gzip, bzip2 or xz.

    Word labels give strings. With `multilabel`, y is a list with a tuple of labels for each row.
    `X.index_base` is the file's index of the first feature, which a model fitted on X keeps.
    """
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    source = abi.Source(c.sizeof(abi.Source), abi.encode_path(path), format=abi.LIBSVM_FORMAT)
    source.value_type, source.threads = int(np.dtype(dtype) == np.float32), threads
    source.zero_based = {None: 0, True: 1, False: -1}[zero_based]
    source.multilabel = bool(multilabel)
    with open(path, "rb") as file:
        dataset = _read(source, file)
    features = dataset.data.features
    if n_features is not None and n_features < features:
        raise ValueError(f"n_features is {n_features}, but the file has {features}")
    x, y = dataset.matrix(n_features or features), dataset.labels()
    x._is_base_guessed = zero_based is None and x.index_base == 1
    if max(x.nnz, *x.shape) >= 2**31:  # SciPy then computes only with 64-bit indices
        x.indices, x.indptr = x.indices.astype(np.int64), x.indptr.astype(np.int64)
    return x, type(y)(tuple(row.tolist()) for row in y) if multilabel else y.copy()
