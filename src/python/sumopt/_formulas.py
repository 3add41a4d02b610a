"""A formula and a table as a matrix and keys, by way of formulaic."""

import re
import warnings
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.variables import get_required_variables
from numpy.typing import NDArray

from ._arrow import is_pandas


def openable(table: Any) -> Any:
    """A table that can be read more than once."""
    if isinstance(table, Mapping):
        return pd.DataFrame(table)
    return table.read_all() if hasattr(table, "read_all") else table


def column_names(table: Any) -> list[str]:
    return list(
        map(str, table.columns if is_pandas(table) else nw.from_native(table).collect_schema())
    )


def _to_pandas(column: Any) -> Any:
    """pandas' own conversions need pyarrow. The order of levels sets the base."""
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if column.dtype in (nw.Categorical, nw.Enum):
        is_ordered = nw.is_ordered_categorical(column)
        return pd.Categorical(
            column.to_list(), column.cat.get_categories().to_list() if is_ordered else None
        )
    return (column.cast(nw.Float64) if column.dtype == nw.Decimal else column).to_numpy()


def as_pandas(table: Any, names: list[str]) -> pd.DataFrame:
    """Those of the named columns that the table has."""
    columns = column_names(table)
    chosen = [name for name in names if name in columns]
    if repeated := [name for name in chosen if columns.count(name) > 1]:
        raise ValueError(f"the table has several columns {repeated[0]!r}")
    if is_pandas(table):
        return table.set_axis(columns, axis=1)[chosen]
    frame = nw.from_native(table).lazy().select(chosen or columns[0]).collect()
    return pd.DataFrame(
        {name: _to_pandas(frame[name]) for name in chosen}, pd.RangeIndex(len(frame)), copy=False
    )


class Key(NamedTuple):
    """A column of groups, or several whose combinations are the groups."""

    columns: tuple[str, ...]
    levels: NDArray[np.int32]
    values: pd.Index

    @property
    def name(self) -> str:
        return ":".join(self.columns)


def _values(frame: pd.DataFrame, columns: tuple[str, ...]) -> Any:
    return (
        frame[columns[0]] if len(columns) == 1 else pd.MultiIndex.from_frame(frame[list(columns)])
    )


def key_of(frame: pd.DataFrame, columns: tuple[str, ...]) -> Key:
    values = _values(frame, columns)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":  # needs no hashing if dense
        low, high = int(values.min()), int(values.max())
        if high - low < len(values):
            levels = np.empty(len(values), np.int32)
            np.subtract(values.to_numpy(), low, out=levels, dtype=np.int64, casting="unsafe")
            return Key(columns, levels, pd.RangeIndex(low, high + 1))
    levels, distinct = values.factorize()
    return Key(columns, levels.astype(np.int32), distinct)


def look_up(effects: pd.Series, frame: pd.DataFrame, columns: tuple[str, ...]) -> NDArray[Any]:
    """Each row's effect; NaN for a level that has none."""
    places = effects.index.get_indexer(_values(frame, columns))
    return np.asarray(np.append(effects.to_numpy(), np.nan)[places])


class Terms:
    """The parts of "y ~ x + C(a) | firm + region:year"."""

    def __init__(self, formula: str, columns: list[str], taken: Container[str] = ()) -> None:
        """A dot stands for the columns that are not `taken`."""
        free = [name for name in columns if name not in taken]
        try:
            parsed: Any = Formula(formula, _context={"__formulaic_variables_available__": free})
        except FormulaicError as error:
            cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error))  # without its colours
            raise ValueError(f"the formula cannot be read: {cause}") from error
        sides = getattr(parsed, "rhs", ())
        sides = sides if isinstance(sides, tuple) else (sides,)
        if (
            len(sides) not in (1, 2)
            or not isinstance(parsed.lhs, SimpleFormula)
            or len(parsed.lhs) != 1
        ):
            raise ValueError('a formula is "y ~ regressors", or "y ~ regressors | fixed effects"')
        self.label, self.regressors = parsed.lhs, sides[0]
        absorbed = [term for side in sides[1:] for term in side if term != "1"]
        self.absorbed = [
            tuple(
                f.expr.removeprefix("C(").removesuffix(")") if f.expr not in columns else f.expr
                for f in term.factors
            )
            for term in absorbed
        ]

    @staticmethod
    def variables(side: Any) -> list[str]:
        """Columns and functions. formulaic's own list lacks the arguments of splines."""
        names = set(side.required_variables)
        for factor in (factor for term in side for factor in term.factors):
            is_code = factor.eval_method == factor.EvalMethod.PYTHON
            used = get_required_variables(factor.expr) if is_code else []
            names |= {factor.expr, *used, *(variable.root for variable in used)}
        return sorted(map(str, names))


class Regressors:
    """Makes the matrix of a frame, and later of others in the same way. It lacks the rows in which
    a term is NaN."""

    def __init__(self, terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        side = terms.regressors
        own = [name for name in terms.variables(side) if name in context and name not in frame]
        self._context = {k: context[k] for k in own if context[k] is not TRANSFORMS.get(k)}
        factors = {factor.expr: factor for term in side for factor in term.factors}
        texts = [k for k in factors if k in frame and frame[k].dtype.kind not in "biuf"]
        frame = frame.astype(dict.fromkeys(texts, "category"))
        self._kinds = dict(frame.dtypes[texts])
        # Products of integers could overflow. Levels keep them, for their names.
        coded = [Term([factor]) for expr, factor in factors.items() if "C(" in expr]
        for name in set(terms.variables(side)) - set(terms.variables(SimpleFormula(coded))):
            if name in frame and frame[name].dtype.kind in "iuf":
                self._kinds[name] = np.float64
        plain = SimpleFormula(term for term in side if term != "1")
        self.has_intercept = len(plain) < len(side) and not terms.absorbed
        # formulaic leaves a base level out only beside an intercept, which fixed effects replace.
        has_levels = bool(texts or coded)
        has_code = any(expr not in frame and expr != "1" for expr in factors)
        self._skips = (has_levels or has_code) and (self.has_intercept or bool(terms.absorbed))
        side = SimpleFormula([*Formula("1"), *plain]) if self._skips else plain
        self._spec = ModelSpec.from_spec(side, output="sparse" if has_levels else "numpy")
        self.matrix, self.is_kept = self.of(frame)
        self.names = ["Intercept"] * self.has_intercept + list(
            self._spec.column_names[self._skips :]
        )

    def of(self, frame: pd.DataFrame) -> tuple[Any, NDArray[np.bool_]]:
        """The matrix, and which rows it has."""
        gaps, is_kept = set[int](), np.ones(len(frame), bool)
        matrix = evaluate(self._spec, frame.astype(self._kinds), self._context, drop_rows=gaps)
        self._spec, values = matrix.model_spec, matrix.__wrapped__
        is_kept[list(gaps)] = False
        return values[:, 1:] if self._skips else values, is_kept

    def levels(
        self, frame: pd.DataFrame, *, if_first_is_base: bool = False
    ) -> dict[str, list[Any]]:
        """Of each column that the formula takes as it is for a factor."""
        found = {}
        for factor, (_, state) in self._spec.encoder_state.items():
            name, has_options, _ = (
                (factor, "", "")
                if factor in frame
                else factor.removeprefix("C(").removesuffix(")").partition(",")
            )
            if (
                "categories" in state
                and (name := name.strip("`")) in frame
                and not (has_options and if_first_is_base)
            ):
                found[name] = list(state["categories"])
        return found


def evaluate(side: Any, frame: pd.DataFrame, context: Mapping[str, Any], **more: Any) -> Any:
    try:
        with warnings.catch_warnings():  # formulaic would take a new level for the base
            warnings.simplefilter("error", DataMismatchWarning)
            return side.get_model_matrix(frame, context=context, **more)
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(f"the formula cannot be evaluated: {error}") from error
