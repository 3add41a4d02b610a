"""Estimates with standard errors, for a formula on a table."""

import ctypes as c
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from . import _library as abi
from ._checks import row_offsets
from ._formulas import (
    Key,
    Regressors,
    Terms,
    as_pandas,
    column_names,
    evaluate,
    key_of,
    look_up,
    openable,
)
from ._library import lib
from ._loan import Floats, Loan
from ._solve import Problem

_USED, _DEPENDENT, _SEPARATED, _SINGLETON = (
    abi.value_of("fate", name) for name in ("used", "dependent", "separated", "singleton")
)
_NAMED = 5  # of the levels that were left out, in a summary


@dataclass(eq=False, repr=False)
class Regression:
    """`table` has a row for each term. It is NaN for one that is `dependent` or `separated`."""

    formula: str
    loss: str
    status: str
    errors: str
    table: pd.DataFrame
    covariance: pd.DataFrame
    effects: dict[str, pd.Series]  # by absorbed column and level
    rows: int  # that were used
    dropped: dict[str, int]  # rows, by cause
    clusters: dict[str, int]
    dependent: list[str]
    separated: list[str]  # terms, and levels as "firm=7"
    singletons: list[str]
    confidence: float
    freedom: float  # of Student's t; infinite where the statistic is normal
    dispersion: float
    r2: float
    objective: float
    gap: float | None
    iterations: int
    solve_seconds: float
    _scoring: "_Scoring" = field(init=False)

    @property
    def coef(self) -> pd.Series:
        return self.table["coef"]

    @property
    def se(self) -> pd.Series:
        return self.table["se"]

    @property
    def p(self) -> pd.Series:
        return self.table["p"]

    def _notes(self) -> list[str]:
        named = {
            "dependent, and left out": self.dependent,
            "separated, with no finite estimate": self.separated,
            "singletons": self.singletons,
        }
        notes = [
            f"{title}: {', '.join(names[:_NAMED])}"
            + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
            for title, names in named.items()
            if names
        ]
        if causes := [f"{count} {cause}" for cause, count in self.dropped.items() if count]:
            notes.append(f"rows dropped: {', '.join(causes)}")
        if negative := list(self.table.index[self.se.isna() & self.coef.notna()]):
            notes.append(
                f"a negative variance, as few two-way clusters can give: {', '.join(negative)}"
            )
        return notes

    def summary(self) -> str:
        """The estimates as text. Under a log or logit link, the intervals are of exp(coef)."""

        def counted(counts: Mapping[str, int]) -> list[str]:
            return [f"{name} ({count})" for name, count in counts.items()]

        fit = f", R^2 {self.r2:.4f}" if self.r2 == self.r2 else ""
        by = f" by {' and '.join(counted(self.clusters))}" if self.clusters else ""
        lines = [
            self.formula,
            f"{self.rows} rows; loss {self.loss}{fit}; {self.errors} errors{by}; "
            f"{100 * self.confidence:g}% intervals; {self.status}",
        ]
        if absorbed := counted({name: len(levels) for name, levels in self.effects.items()}):
            lines.append(f"absorbed: {', '.join(absorbed)}")
        shown = self.table.drop(columns=["low", "high"] if "exp_coef" in self.table else [])
        shown = shown.rename(columns={"statistic": "t" if self.freedom < np.inf else "z"})
        return "\n".join([*lines, shown.to_string(float_format="{:.5g}".format), *self._notes()])

    __repr__ = summary

    def predict(self, table: Any, offset: Any = None, *, exposure: Any = None) -> Floats:
        """Each row's mean. It is NaN for a row with a gap, or with a level that has no estimate.

        A column of offsets or exposures is found by the name that it had in the fit.
        """
        scores = self._scoring.scores(openable(table), self.effects, offset, exposure)
        return (
            scores
            if self.loss == "squared"
            else np.asarray((expit if self.loss == "logistic" else np.exp)(scores))
        )


@dataclass
class _Scoring:
    terms: Terms
    regressors: Regressors
    weights: Floats
    is_unknown: NDArray[np.bool_]  # separated, or 0 in every row
    offsets: dict[str, str | None]  # "offset" or "exposure", if there was one, and its column

    def scores(
        self, table: Any, effects: dict[str, pd.Series], offset: Any, exposure: Any
    ) -> Floats:
        given = {k: v for k, v in {"offset": offset, "exposure": exposure}.items() if v is not None}
        given = given or self.offsets
        if any(values is None for values in given.values()):
            raise ValueError("the fit had an offset or an exposure, and needs one to predict")
        frame, sides, is_whole = _gather(
            table, self.terms.variables(self.terms.regressors), self.terms.absorbed, given
        )
        for name, levels in self.regressors.levels(frame).items():
            is_whole &= frame[name].isin(levels).to_numpy()
        scores = np.full(len(frame), np.nan)
        frame, first = _keep(frame, is_whole), int(self.regressors.has_intercept)
        if not len(frame):
            return scores
        x, is_kept = self.regressors.of(frame)
        is_whole[is_whole.copy()], frame = is_kept, frame[is_kept]
        scores[is_whole] = x @ self.weights[first:] + self.weights[:first].sum()
        is_unknown = abs(x) @ self.is_unknown[first:] + self.is_unknown[:first].sum() > 0
        scores[is_whole] += np.where(is_unknown, np.nan, 0)
        for columns, levels in zip(self.terms.absorbed, effects.values(), strict=True):
            scores[is_whole] += look_up(levels, frame, columns)
        if sides:
            kept = {name: values[is_whole] for name, values in sides.items()}
            scores[is_whole] += row_offsets(kept.get("offset"), kept.get("exposure"), len(frame))
        return scores


def _gather(
    table: Any, variables: list[str], keys: list[tuple[str, ...]], sides: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Floats], NDArray[np.bool_]]:
    """The columns in use, the arrays that go with the rows, and which rows have no gap."""
    needed = [
        *(name for key in keys for name in key),
        *(v for v in sides.values() if isinstance(v, str)),
    ]
    frame = as_pandas(table, list(dict.fromkeys(variables + needed)))
    if absent := [name for name in needed if name not in frame]:
        raise ValueError(f"the table has no column {absent[0]!r}")
    arrays, is_whole = {}, np.ones(len(frame), bool)
    for name, values in sides.items():
        arrays[name] = np.asarray(frame[values] if isinstance(values, str) else values, np.float64)
        if arrays[name].shape != is_whole.shape:
            raise ValueError(f"{name} must have shape {is_whole.shape}, not {arrays[name].shape}")
        is_whole &= ~np.isnan(arrays[name])
    for _, column in frame.items():
        is_whole &= column.notna().to_numpy()
    return frame, arrays, is_whole


def _keep(frame: pd.DataFrame, rows: NDArray[np.bool_]) -> pd.DataFrame:
    """Without levels that have no rows, and with NumPy's numbers in place of those that have NA."""
    frame = frame.copy(deep=False) if rows.all() else frame[rows].copy(deep=False)
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype):
            frame[name] = frame[name].cat.remove_unused_categories()
        elif kind.kind in "biuf" and hasattr(kind, "numpy_dtype"):
            frame[name] = frame[name].to_numpy(kind.numpy_dtype)
        elif kind.kind == "O" and not isinstance(kind, pd.StringDtype):
            frame[name] = frame[name].infer_objects()
    return frame


def _labels(terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any], loss: str) -> Any:
    name = str(terms.label[0].factors[0].expr)
    if name not in frame:
        wide = {
            k: float
            for k in terms.variables(terms.label)
            if k in frame and frame[k].dtype.kind in "iuf"
        }
        labels = np.asarray(
            evaluate(terms.label, frame.astype(wide), context, output="numpy", na_action="raise")
        )
        if labels.shape[1] != 1:
            raise ValueError(f"the left side of the formula has {labels.shape[1]} columns, not 1")
        return labels[:, 0]
    if loss == "logistic" and frame[name].dtype.kind == "O":  # of two classes, the later is 1
        return frame[name].factorize(sort=True)[0]
    return frame[name].to_numpy()


def _array(pointer: Any, *shape: int) -> NDArray[Any]:
    return np.ctypeslib.as_array(pointer, shape).copy()


def _name_levels(keys: list[Key], fates: list[NDArray[Any]], fate: int) -> list[str]:
    return [
        f"{key.name}={value}"
        for key, own in zip(keys, fates, strict=True)
        for value in key.values[own == fate]
    ]


def _describe(
    found: abi.Regression, names: list[str], keys: list[Key], row_fates: NDArray[Any]
) -> dict[str, Any]:
    size = found.count * c.sizeof(abi.Estimate)
    records = np.frombuffer(c.string_at(found.estimates, size), abi.Estimate)
    columns = [name for name, kind, *_ in abi.Estimate._fields_ if kind is c.c_double]
    level_fates = [_array(found.level_fates[k], len(key.values)) for k, key in enumerate(keys)]
    terms = np.array(names, dtype=object)
    numbers = "rows", "freedom", "dispersion", "r2", "objective", "iterations", "solve_seconds"
    return {name: getattr(found, name) for name in numbers} | {
        "status": abi.name_of("status", found.status),
        "errors": abi.name_of("errors", found.errors),
        "gap": None if np.isnan(found.gap) else found.gap,
        "table": pd.DataFrame({name: records[name] for name in columns}, names),
        "covariance": pd.DataFrame(
            _array(found.covariance, found.count, found.count), names, names
        ),
        "effects": {
            key.name: pd.Series(_array(found.effects[k], len(key.values)), key.values)[
                level_fates[k] == _USED
            ]
            for k, key in enumerate(keys)
        },
        "dropped": {
            "separated": int(np.count_nonzero(row_fates == _SEPARATED)),
            "singletons": int(np.count_nonzero(row_fates == _SINGLETON)),
        },
        "dependent": list(terms[records["fate"] == _DEPENDENT]),
        "separated": [
            *terms[records["fate"] == _SEPARATED],
            *_name_levels(keys, level_fates, _SEPARATED),
        ],
        "singletons": _name_levels(keys, level_fates, _SINGLETON),
    }


def _call(
    regressors: Regressors,
    keys: list[Key],
    clusters: list[Key],
    design: abi.Design,
    settings: dict[str, Any],
) -> tuple[dict[str, Any], Floats, NDArray[Any]]:
    """The fields of a `Regression`, the weights for scoring, and the fate of each row."""
    loan, found = Loan(), c.POINTER(abi.Regression)()
    for name, listed in ("absorbed", keys), ("clusters", clusters):
        structs = [
            abi.Key(k.name.encode(), loan.address(k.levels, np.int32), len(k.values))
            for k in listed
        ]
        setattr(design, name, (abi.Key * len(listed))(*structs))
    design.absorbed_count, design.cluster_count = len(keys), len(clusters)
    problem = Problem(regressors.matrix, intercept=regressors.has_intercept, **settings)
    try:
        problem.run(lib.sumopt_regress, [], c.byref(design), c.byref(found))
        row_fates = _array(found[0].row_fates, problem.data.rows)
        fields = _describe(found[0], regressors.names, keys, row_fates)
        fields["clusters"] = {key.name: found[0].clusters[k] for k, key in enumerate(clusters)}
        return fields, _array(found[0].weights, found[0].count), row_fates
    finally:
        lib.sumopt_regression_free(found)


def regress(
    formula: str,
    table: Any,
    *,
    loss: str = "squared",
    errors: str = "auto",
    cluster: str | list[str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    confidence: float = 0.95,
    **settings: Any,
) -> Regression:
    """Fit a formula such as "y ~ x + C(a) | firm + year" without a penalty.

    The columns after the bar are absorbed as fixed effects. `errors` is "classical" or "robust",
    unless one or two columns `cluster` them. `weights`, `offset` and `exposure` are each a column's
    name or an array. Rows with gaps are dropped. `settings` are `power`, `theta`, `threads` and
    `max_seconds`, as in `solve`.
    """
    context, columns = capture_context(1) or {}, column_names(table := openable(table))
    if not isinstance(cluster, str | list | tuple | None):
        raise ValueError("cluster must be a column's name, or a list of two")
    listed = [cluster] if isinstance(cluster, str) else cluster or []
    clustering = [(name,) if name in columns else tuple(name.split(":")) for name in listed]
    given = {"sample_weight": weights, "offset": offset, "exposure": exposure}
    given = {name: values for name, values in given.items() if values is not None}
    taken = {name for key in Terms(formula, columns).absorbed + clustering for name in key}
    taken |= {name for name in given.values() if isinstance(name, str)}
    terms = Terms(formula, columns, taken)
    variables = terms.variables(terms.label) + terms.variables(terms.regressors)
    whole, sides, rows = _gather(table, variables, terms.absorbed + clustering, given)
    complete, bases = int(np.count_nonzero(rows)), []
    if not complete:
        raise ValueError("the table has no row without a gap")
    design = abi.Design(
        c.sizeof(abi.Design), errors=abi.value_of("errors", errors), confidence=confidence
    )
    while True:
        frame = _keep(whole, rows)
        regressors = Regressors(terms, frame, context)
        if not regressors.is_kept.all():
            complete -= int(np.count_nonzero(~regressors.is_kept))
            rows[rows.copy()], frame = regressors.is_kept, frame[regressors.is_kept]
        keys = {own: key_of(frame, own) for own in dict.fromkeys(terms.absorbed + clustering)}
        problem = {name: values[rows] for name, values in sides.items()} | settings
        problem |= {"y": _labels(terms, frame, context, loss), "loss": loss}
        fields, coef, fates = _call(
            regressors,
            [keys[k] for k in terms.absorbed],
            [keys[k] for k in clustering],
            design,
            problem,
        )
        # Every level is infinitely far from a base that is separated, so the next becomes the base.
        is_lost = np.zeros(len(frame), bool)
        for name, (base, *_) in (
            regressors.levels(frame, if_first_is_base=True).items()
            if fields["dropped"]["separated"]
            else []
        ):
            if (fates[is_base := (frame[name] == base).to_numpy()] == _SEPARATED).all():
                bases.append(f"{name}={base}")
                is_lost |= is_base
        if not is_lost.any():
            break
        rows[rows.nonzero()[0][is_lost]] = False
    fit = Regression(formula, loss, confidence=confidence, **fields)
    fit.dropped = {"with gaps": len(whole) - complete} | fit.dropped
    fit.dropped["separated"] += complete - len(frame)
    fit.separated = bases + fit.separated
    if loss == "squared":
        fit.table = fit.table.drop(columns=["exp_coef", "exp_low", "exp_high"])
    offsets = {
        k: v if isinstance(v, str) else None for k, v in given.items() if k != "sample_weight"
    }
    is_unknown = fit.table.index.isin(fit.separated)
    if fit.dependent:
        is_unknown[int(regressors.has_intercept) :] |= (
            np.ravel(abs(regressors.matrix).sum(axis=0)) == 0
        )
    del regressors.matrix, regressors.is_kept
    fit._scoring = _Scoring(terms, regressors, coef, is_unknown, offsets)
    if fit.status != "converged":
        warnings.warn(f"sumopt ended as {fit.status}", ConvergenceWarning, stacklevel=2)
    if notes := fit._notes():
        warnings.warn("; ".join(notes), stacklevel=2)
    return fit
