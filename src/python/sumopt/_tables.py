"""Data frames, encoded by the library's reader as a model's training table was."""

import ctypes as c
import warnings
from collections import defaultdict
from io import BytesIO
from itertools import count, takewhile
from typing import Any

import numpy as np

from . import _library as abi
from ._dataset import read_stream
from ._library import lib
from ._loan import Floats

_ROW = "(row)"  # a column of the rows' numbers, which keeps a row of gaps from being skipped


def read_frame(frame: Any, schema: Any, names: list[str], width: int) -> tuple[Any, Floats | None]:
    """The features of a pandas frame that has the table's columns, and the rows' offsets."""
    table = frame.assign(**_undo_dummies(frame, names)).reset_index(drop=True)
    text = table.to_csv(index_label=_ROW).encode(errors="surrogateescape")
    source = abi.Source(c.sizeof(abi.Source), b"X", format=abi.CSV_FORMAT, schema=schema)
    source.header, source.delimiter, source.encoding = 1, b",", b"UTF-8"
    source.ignore, source.decimal = _ROW.encode(), b"."  # whatever mark the training file had
    try:
        dataset = read_stream(source, BytesIO(text))
    except ValueError as error:
        raise ValueError(
            f"{error}. Give the table's own columns, or reindex X to the model's feature_names"
        ) from error
    for line in takewhile(bool, (lib.sumopt_dataset_warning(dataset.handle, k) for k in count())):
        warnings.warn(line.decode(errors="replace"), stacklevel=2)
    return dataset.matrix(width), dataset.column(dataset.data.score_offsets)


def _undo_dummies(frame: Any, names: list[str]) -> dict[str, Any]:
    """The text columns that `get_dummies(prefix_sep="=")` has spread over `frame`."""
    spread = defaultdict(list)
    for name in frame.columns:
        column, is_dummy, _ = str(name).partition("=")
        if is_dummy and column not in frame.columns:
            spread[column].append(name)
    wanted = {name.partition("=")[0] for name in names}
    columns = {}
    for column in spread.keys() & wanted:
        marks = frame[spread[column]].to_numpy()
        # A row without a mark could be a gap, or have the level that drop_first left out.
        if np.isin(marks, (0, 1)).all() and (marks.sum(axis=1) == 1).all():
            levels = np.array([name.partition("=")[2] for name in spread[column]])
            columns[column] = levels[marks.argmax(axis=1)]
    return columns
