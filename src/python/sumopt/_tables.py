"""Data frames and other tables, which the library reads by the rules of a CSV file."""

import ctypes as c
import re
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import count, takewhile
from typing import Any

import numpy as np

from . import _library as abi
from ._arrow import Stream, is_pandas
from ._checks import as_numbers, row_offsets
from ._dataset import Dataset
from ._library import lib
from ._loan import Floats, Loan, Mapped
from ._names import feature_names, is_frame, table_columns

_READING = "missing", "categorical", "ignore", "hash_bits"  # keywords of `solve`


def is_any_table(x: Any) -> bool:
    if hasattr(x, "collect_schema") and not hasattr(x, "shape"):
        raise TypeError("X is a lazy frame, which has no rows yet; give X.collect()")
    return is_frame(x) or (hasattr(x, "__arrow_c_stream__") and not hasattr(x, "dtype"))


def needs_reading(x: Any) -> bool:
    """A pandas or polars frame of nothing but numbers is a matrix, as it is in scikit-learn."""
    if not is_frame(x):
        return is_any_table(x)
    if not is_pandas(x):
        return not all(kind.is_numeric() or kind.to_python() is bool for kind in x.dtypes)
    others = [k for k, kind in enumerate(x.dtypes) if kind.kind not in "biufc"]
    kinds = {kind.kind for kind in x.dtypes}
    if kinds & {"m", "M"} and len(kinds) > 1:  # which have no common type
        return True
    try:
        for k in others:
            np.asarray(x.iloc[:100, k], np.float64)  # most text fails early
        for k in others:
            np.asarray(x.iloc[:, k], np.float64)
    except (TypeError, ValueError):
        return True
    return False


def _listed(names: Any) -> bytes | None:
    return None if names is None else ",".join(map(str, np.atleast_1d(names))).encode()


def _in_keywords(message: str) -> str:
    """The reader names the program's options."""
    message = re.sub(r"--missing (\w+)", r'missing="\1"', message)
    return re.sub(r"--(categorical|ignore)", r"`\1`", message).replace("--hash-bits", "hash_bits")


class Table(Mapped):
    """`schema` is a model's, to read as its training table was read. The label, the weights and
    the offsets can each be the name of a column."""

    def __init__(
        self,
        table: Any,
        schema: Any = None,
        *,
        label: str = "",
        missing: str | None = None,
        categorical: Any = None,
        ignore: Any = None,
        hash_bits: int | None = None,
        threads: int | None = None,
        **sides: Any,
    ) -> None:
        if not is_any_table(table):
            raise ValueError("X must be a data frame, to have gaps filled or columns named")
        stream, loan = Stream(table), Loan()
        source = abi.Source(c.sizeof(abi.Source), b"X", arrow=stream.address, schema=schema)
        source.label, source.missing = label.encode(), abi.value_of("missing", missing or "refuse")
        source.categorical, source.ignore = _listed(categorical), _listed(ignore)
        source.hash_bits, source.threads = hash_bits or 0, threads or 0
        _add_sides(source, loan, **sides)
        try:
            # On another thread, no signal handler can raise inside our stream's callbacks.
            with ThreadPoolExecutor(1) as pool:
                self._dataset = (
                    pool.submit(Dataset, source).result() if is_pandas(table) else Dataset(source)
                )
        except ValueError as error:
            raise ValueError(_in_keywords(str(error))) from None
        handle, data = self._dataset.handle, self._dataset.data
        for line in takewhile(bool, (lib.sumopt_dataset_warning(handle, k) for k in count())):
            warnings.warn(_in_keywords(line.decode(errors="replace")), stacklevel=3)
        self.schema, self.shape = data.schema, (data.rows, data.features)
        self.columns = feature_names(data.schema)
        self.offset: Floats | None = self._dataset.column(data.score_offsets)

    def _lend(self) -> abi.Data:
        return abi.Data.from_buffer_copy(self._dataset.data)

    def matrix(self) -> Any:
        return self._dataset.matrix(self.shape[1])


def _add_sides(
    source: abi.Source,
    loan: Loan,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> None:
    """The reader drops rows without a label from these too, and weighs its means."""

    def numbers(name: bytes, values: Floats) -> Any:
        if values.ndim != 1:
            raise ValueError(f"{name.decode()} must have one number for each row")
        return c.pointer(abi.RowNumbers(name, loan.address(values), len(values)))

    if isinstance(sample_weight, str):
        source.weights = sample_weight.encode()
    elif sample_weight is not None:
        source.row_weights = numbers(b"sample_weight", as_numbers("sample_weight", sample_weight))
    if (offset is None) == (exposure is None) or not isinstance(
        given := exposure if offset is None else offset, str
    ):
        rows = np.size(exposure if offset is None else offset)
        if (offsets := row_offsets(offset, exposure, rows)) is not None:
            source.row_offsets = numbers(b"offset", offsets)
    else:
        setattr(source, "exposure" if offset is None else "offset", given.encode())


def read_arguments(X: Any, y: Any, settings: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The arguments of `solve`, with a table read, and without those that reading has used."""
    sides = {name: settings.get(name) for name in ("sample_weight", "offset", "exposure")}
    reading = {name: settings[name] for name in _READING if settings.get(name) is not None}
    settings = {name: value for name, value in settings.items() if name not in _READING}
    names_columns = any(isinstance(value, str) for value in (y, *sides.values()))
    if not (reading or names_columns or needs_reading(X)):
        return X, y, settings
    if settings.get("comm") is not None:
        raise ValueError("with comm, X must be a matrix: each rank would find other levels")
    label, y = (y, None) if isinstance(y, str) else ("", y)
    table = Table(X, label=label, threads=settings.get("threads"), **reading, **sides)
    return table, y, {name: value for name, value in settings.items() if name not in sides}


def numbers_in(table: Any) -> Any:
    """A table as a matrix, for a model whose features have no names."""
    read = Table(table)
    if text := [
        own.name.decode() for own in table_columns(read.schema) if own.role == abi.ROLE_TEXT
    ]:
        raise ValueError(f"the model takes only numbers, but X has text in {text[:5]}")
    return read.matrix()


def undo_dummies(frame: Any, names: list[str]) -> Any:
    """With the text columns that `get_dummies(prefix_sep="=")` has spread over a pandas frame."""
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
    return frame.assign(**columns)
