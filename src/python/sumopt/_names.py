"""What a matrix's columns are called, and the values that are matched to them by name."""

import ctypes as c
from collections import Counter
from collections.abc import Callable
from itertools import count, takewhile
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._library import Column, lib
from ._loan import dense

# For a feature that a named argument leaves out. Groups have to name every feature.
_NEUTRAL = {"lower": -np.inf, "upper": np.inf, "penalty_factors": 1.0}


class Origin(NamedTuple):
    """How the features were known where the data came from. None: unknown."""

    columns: list[Any] | None = None
    index_base: int | None = None  # the LIBSVM index of the first feature
    reader: Any = None  # of a table: a `Model` that knows how it was read

    @classmethod
    def of(cls, x: Any) -> Self:
        columns = getattr(x, "columns", None)
        base = None if is_frame(x) else getattr(x, "index_base", None)
        return cls(None if columns is None else list(columns), base)

    @classmethod
    def of_schema(cls, schema: Any) -> Self:
        names = feature_names(schema)
        return cls(names, lib.sumopt_schema_index_base(schema) if schema and not names else None)

    @property
    def names(self) -> list[str] | None:
        """As in scikit-learn, columns count as names only if all are strings."""
        columns = self.columns
        return columns if columns and all(isinstance(name, str) for name in columns) else None

    def check_base(self, x: Any) -> None:
        if self.index_base == 0 and sp.issparse(x) and getattr(x, "_is_base_guessed", False):
            raise ValueError(
                "the training file's indices start at 0, but X has no index 0 and was read as if "
                "they started at 1: give load_svmlight zero_based=True, or False"
            )

    def by_position(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Each Series or dict whose keys are names becomes an array in the order of the columns."""
        return {name: self._align(name, values) for name, values in arguments.items()}

    def _align(self, name: str, values: Any) -> Any:
        if not hasattr(values, "keys"):
            return values
        keys, columns = list(values.keys()), self.columns or []
        known = set(columns)
        unknown = [key for key in keys if key not in known]
        if unknown and all(isinstance(key, Integral) for key in keys) and hasattr(values, "index"):
            return values  # a Series that is only numbered
        if not columns:
            raise ValueError(
                f"{name} goes by name, but X has no column names: fit a data frame (in a pipeline, "
                f"with set_output), or give {name} as an array"
            )
        if unknown:
            raise ValueError(f"{name} names {unknown[:5]}, which X does not have as columns")
        if repeated := [key for key, times in Counter(keys).items() if times > 1]:
            raise ValueError(f"{name} names {repeated[:5]} more than once")
        given = dict(values.items())
        if name not in _NEUTRAL and (absent := [key for key in columns if key not in given]):
            raise ValueError(f"{name} lacks the columns {absent[:5]}")
        return np.array([given.get(key, _NEUTRAL.get(name)) for key in columns], dtype=object)


def is_frame(x: Any) -> bool:
    """As those of pandas and polars are."""
    return hasattr(x, "to_numpy") and hasattr(x, "columns")


def select_columns(x: Any, columns: list[Any] | None) -> Any:
    """A data frame's columns in that order. Other data, and any without `columns`, go as is."""
    if columns is None or not is_frame(x):
        return x
    present = set(x.columns)
    if absent := [name for name in columns if name not in present]:
        raise ValueError(f"X lacks {len(absent)} of the model's features: {absent[:5]}")
    return x[columns]


def split_column(x: Any, column: Any, what: str) -> tuple[Any, Any]:
    """X without one column, and that column. It is given by name, or by position."""
    if not is_frame(x):
        x = x.tocsr() if sp.issparse(x) else np.asanyarray(x)
    columns = list(x.columns) if is_frame(x) else list(range(x.shape[1] if x.ndim == 2 else 0))
    if column not in columns:
        if not isinstance(column, Integral) or not -len(columns) <= int(column) < len(columns):
            raise ValueError(f"{what} is {column!r}, but X has no such column")
        column = columns[int(column)]
    others = [name for name in columns if name != column]
    if is_frame(x):
        return x[others], x[column]
    return x[:, others], dense(x[:, [column]]).ravel() if sp.issparse(x) else x[:, column]


def _words(word_at: Callable[[Any, int], bytes | None], schema: Any) -> list[str]:
    words = takewhile(lambda word: word is not None, (word_at(schema, k) for k in count()))
    return [(word or b"").decode(errors="surrogateescape") for word in words]


def feature_names(schema: Any) -> list[str] | None:
    return _words(lib.sumopt_schema_feature, schema) or None


def table_columns(schema: Any) -> list[Column]:
    """Empty unless the schema is a table's."""
    columns: list[Column] = []
    while lib.sumopt_schema_describe(
        schema, len(columns), c.byref(column := Column(c.sizeof(Column)))
    ):
        columns.append(column)
    return columns


def label_words(schema: Any) -> NDArray[Any] | None:
    """The word that each label stands for; None if the labels are numbers."""
    words = _words(lib.sumopt_schema_label, schema)
    return np.array(words) if words else None
