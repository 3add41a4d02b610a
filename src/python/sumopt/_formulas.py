"""A formula and a table as a matrix and keys, by way of formulaic."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.variables import get_required_variables
from numpy.typing import NDArray

from ._arrow import is_pandas


def as_pandas(table: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Those of the named columns that the table has. Without names, no row is read."""
    if isinstance(table, Mapping):
        table = pd.DataFrame(table)
    if is_pandas(table):
        return table if names is None else table[[n for n in names if n in table.columns]]
    import narwhals as nw

    lazy = nw.from_native(table).lazy()
    kinds = lazy.collect_schema()
    if names is None:
        return pd.DataFrame(columns=list(kinds))
    chosen = {name: kinds[name] for name in names if name in kinds}
    frame = lazy.select(
        nw.col(n).cast(nw.Float64) if kind == nw.Decimal else nw.col(n)
        for n, kind in chosen.items()
    ).collect()
    columns = {name: frame[name].to_numpy() for name in chosen}
    for name, kind in chosen.items():
        if kind == nw.Enum:  # its order sets the base level
            columns[name] = pd.Categorical(columns[name], kind.categories)
    return pd.DataFrame(columns, copy=False).infer_objects()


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

    def __init__(self, formula: str, columns: list[str]) -> None:
        try:
            parsed: Any = Formula(formula, _context={"__formulaic_variables_available__": columns})
        except FormulaicError as error:
            raise ValueError(f"the formula cannot be read: {error}") from error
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
    """Makes the matrix of a frame, and later of others in the same way."""

    def __init__(self, terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        side = terms.regressors
        own = [name for name in terms.variables(side) if name in context and name not in frame]
        self._context = {k: context[k] for k in own if context[k] is not TRANSFORMS.get(k)}
        kinds = [frame[name].dtype.kind for name in terms.variables(side) if name in frame]
        has_levels = "C(" in str(side) or any(kind not in "biuf" for kind in kinds)
        plain = SimpleFormula(term for term in side if term != "1")
        self.has_intercept = len(plain) < len(side) and not terms.absorbed
        # formulaic leaves a base level out only beside an intercept, which fixed effects replace.
        self._skips = has_levels and (self.has_intercept or bool(terms.absorbed))
        side = SimpleFormula([*Formula("1"), *plain]) if self._skips else plain
        matrix = evaluate(side, frame, self._context, output="sparse" if has_levels else "numpy")
        self._spec, self.matrix = matrix.model_spec, self._trim(matrix)
        self.names = ["Intercept"] * self.has_intercept + list(
            self._spec.column_names[self._skips :]
        )

    def _trim(self, matrix: Any) -> Any:
        values = matrix.__wrapped__
        return values[:, 1:].tocsr() if self._skips else values

    def of(self, frame: pd.DataFrame) -> Any:
        return self._trim(evaluate(self._spec, frame, self._context))

    def levels(self, frame: pd.DataFrame) -> dict[str, list[Any]]:
        """Of each column that the formula takes as it is for a factor. The base comes first."""
        found = {}
        for factor, (_, state) in self._spec.encoder_state.items():
            name = (
                factor
                if factor in frame
                else factor.removeprefix("C(").partition(",")[0].removesuffix(")").strip("`")
            )
            if "categories" in state and name in frame:
                found[name] = list(state["categories"])
        return found


def evaluate(side: Any, frame: pd.DataFrame, context: Mapping[str, Any], **more: Any) -> Any:
    try:
        return side.get_model_matrix(frame, context=context, na_action="raise", **more)
    except FormulaicError as error:
        raise ValueError(f"the formula cannot be evaluated: {error}") from error
