"""What the estimators share: the solver's parameters, the steps of a fit, and prediction."""

import warnings
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from joblib import effective_n_jobs
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn import linear_model, svm
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite, check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ._callbacks import CallbackSupportMixin, epoch_tasks, run_as_task
from ._checks import as_numbers, refuse_gaps
from ._loan import Floats, csr, dense
from ._model import Model, create_model, reader_of, reader_of_numbers, unchanged
from ._names import Origin, is_frame, table_columns
from ._solve import Result, solve, solve_targets
from ._tables import Table, is_any_table, needs_reading
from ._warnings import one_warning_each

_DTYPES = [np.float64, np.float32]


def number(name: str, value: Any, most: float = np.inf, *, positive: bool = False) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= most or (positive and value == 0):
        low = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be {low} and at most {most}, not {value!r}")
    return float(value)


def numbers(name: str, values: Any, most: float = np.inf, *, positive: bool = False) -> Floats:
    """One number or a sequence of them, as a vector."""
    listed = np.atleast_1d(np.asarray(values, dtype=object))
    if listed.ndim > 1 or not len(listed):
        raise ValueError(f"{name} must be a number or a sequence of numbers, not {values!r}")
    return np.array([number(name, value, most, positive=positive) for value in listed])


def pick(name: str, value: Any, choices: dict[Any, Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}")
    return choices[value]


def row_weights(sample_weight: Any, rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(rows, float(sample_weight))
    refuse_gaps("sample_weight", sample_weight)
    weights: Floats = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
    if weights.shape != (rows,):
        raise ValueError(
            "Sample weights must be 1D array or scalar: "
            f"sample_weight must have shape ({rows},), not {weights.shape}"
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight is negative in row {weights.argmin()} (from 0)")
    return weights


def total_weight(weights: Floats | None, rows: int) -> float:
    total = rows if weights is None else float(weights.sum())
    if total <= 0:
        raise ValueError("the sample weights are all zero, or some are negative")
    return total


@dataclass(eq=False, repr=False, kw_only=True)
class Linear(CallbackSupportMixin, BaseEstimator):
    fit_intercept: bool = True
    tol: float = 1e-6
    max_iter: int | None = None
    random_state: Any = None
    method: str = "auto"
    mode: str = "auto"
    n_jobs: int | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    missing: str = "refuse"
    categorical: Any = None
    _origin = Origin()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. After an exception the estimator is as it was before."""
        return self._fit_or_restore(X, y, sample_weight)

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Sets the fitted attributes to new objects, and leaves the old ones unchanged."""
        raise NotImplementedError

    def _fit_or_restore(self, X: Any, y: Any, sample_weight: Any, **more: Any) -> Self:
        before = dict(vars(self))
        fit = partial(self._fit, X, y, sample_weight, **more)
        try:
            with one_warning_each():
                run_as_task(self, fit, X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _side_columns(self, X: Any) -> dict[str, str]:
        """Those of a table that are no features, as keywords of `Table`."""
        return {}

    def _read(self, X: Any, sample_weight: Any) -> Any:
        """A `Table`, or X itself if it is a matrix."""
        has_rules = self.missing != "refuse" or self.categorical is not None
        if isinstance(X, Table) or not (has_rules or needs_reading(X)):
            return X
        weights = sample_weight if self.missing == "mean" and np.ndim(sample_weight) else None
        rules = {"missing": self.missing, "categorical": self.categorical, **self._side_columns(X)}
        return Table(X, threads=self._matrix_settings()["threads"], sample_weight=weights, **rules)

    def _check_training_data(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, NDArray[Any]]:
        X = table = self._read(X, sample_weight)
        self._origin = Origin.of(X)
        self.__dict__.pop("feature_names_", None)
        if isinstance(table, Table):
            X, self._origin = table.matrix(), Origin(table.columns, reader=reader_of(table))
        refuse_gaps("X", X)
        refuse_gaps("y", y)
        # The library checks the values in a pass that it makes anyway.
        checks.setdefault("ensure_all_finite", False)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_DTYPES, **checks)
        if isinstance(table, Table):
            names = [own.name.decode() for own in table_columns(table.schema) if not own.is_offset]
            self.feature_names_in_, self.n_features_in_ = np.array(names, dtype=object), len(names)
            self.feature_names_ = np.array(table.columns, dtype=object)
        return X, y

    def _check_rows(self, X: Any) -> Any:
        if not hasattr(self, "coef_"):  # the check builds the tags, which shows on a single row
            check_is_fitted(self)
        self._origin.check_base(X)
        if reader := self._origin.reader:
            X = reader._encode(X)[0]
        elif is_any_table(X) and not is_frame(X):
            X = reader_of_numbers(self._origin, self.n_features_in_)._encode(X)[0]
        else:
            refuse_gaps("X", X)
            return validate_data(self, X, accept_sparse="csr", dtype=_DTYPES, reset=False)
        refuse_gaps("X", X)
        X, features = check_array(X, accept_sparse="csr", dtype=_DTYPES), self.coef_.shape[-1]
        if X.shape[1] != features:
            raise ValueError(f"X has {X.shape[1]} features, but the model has {features}")
        return X

    def _structure(self) -> dict[str, Any]:
        """The parameters that can have a value for each feature, in the order of the features."""
        names = [name for name in ("lower", "upper", "groups") if hasattr(self, name)]
        return self._origin.by_position({name: getattr(self, name) for name in names})

    def _matrix_settings(self) -> dict[str, Any]:
        """The keywords for the library's calls that run no solver."""
        threads = None if self.n_jobs is None else effective_n_jobs(self.n_jobs)
        return {"intercept": bool(self.fit_intercept), "threads": threads}

    def _settings(self) -> dict[str, Any]:
        """The keywords of `solve` that all estimators share. Each call draws a new seed."""
        state = self.random_state
        settings = {
            **self._matrix_settings(),
            **self._structure(),
            "tol": self.tol,
            "max_epochs": self.max_iter,
            "method": self.method,
            "mode": self.mode,
            "seed": None if state is None else int(check_random_state(state).randint(2**31)),
        }
        # The library has no solve of 0 epochs. One epoch checks the input, and is then undone.
        return settings | {"tol": 0, "max_epochs": 1} if self.max_iter == 0 else settings

    def _has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    def _bounds(self, features: int) -> tuple[Floats, Floats]:
        given = self._structure()
        lower = -np.inf if self.lower is None else as_numbers("lower", given["lower"])
        upper = np.inf if self.upper is None else as_numbers("upper", given["upper"])
        if {np.shape(lower), np.shape(upper)} - {(), (features,)}:
            raise ValueError(f"lower and upper must be numbers, or have shape ({features},)")
        return np.full(features, lower, np.float64), np.full(features, upper, np.float64)

    def _solve_each(self, X: Any, problems: list[dict[str, Any]]) -> list[Result]:
        """One result for each set of keywords of `solve`. Several differ only in their target,
        penalties and warm start."""
        solves = [partial(solve, X, **self._settings(), **problem) for problem in problems]
        try:
            if len(solves) == 1:
                with epoch_tasks(self) as progress:
                    results = [solves[0](progress=progress)]
            elif problems[0]["warm_start"] is None:
                results = self._solve_together(X, problems)
            else:
                results = [solve() for solve in solves]
        except ValueError as error:
            _add_advice_on_gaps(error, X)
            raise
        return list(map(_undo, results, problems)) if self.max_iter == 0 else results

    def _solve_together(self, X: Any, problems: list[dict[str, Any]]) -> list[Result]:
        targets, penalties = [p["y"] for p in problems], [(p["l1"], p["l2"]) for p in problems]
        shared = {k: v for k, v in problems[0].items() if k not in ("y", "l1", "l2")}
        return solve_targets(X, targets, penalties, **self._settings(), **shared)

    def _start(self, vectors: int) -> tuple[Floats, Floats] | None:
        """The last model, if a warm start is wanted and it has that many weight vectors."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "coef_"):
            return None
        coef = np.atleast_2d(dense(self.coef_))
        if len(coef) != vectors:
            return None
        return coef, np.broadcast_to(getattr(self, "intercept_", 0.0), vectors)

    def _store(self, results: list[Result]) -> None:
        first = results[0].coef
        self.coef_: Any = first
        if not sp.issparse(first):  # in another order, each product with sparse rows would copy it
            self.coef_ = np.asfortranarray(np.vstack([r.coef for r in results]))
        self.intercept_: Any = np.concatenate([r.intercept for r in results])
        self.dual_gap_ = sum(np.nan if r.gap is None else r.gap for r in results)
        self.solve_seconds_ = sum(r.solve_seconds for r in results)
        self.n_iter_: Any = max(int(self.max_iter != 0), *(r.epochs for r in results))
        self._fitted_loss, self._trained = results[0].loss, results[0]._trained

    def _scores(self, X: Any) -> Floats:
        X, coef = self._check_rows(X), self.coef_
        if sp.issparse(coef) and not sp.issparse(X):  # the same bits as before `sparsify`
            coef = coef.toarray(order="F")
        scores: Floats = dense(X @ coef.T) + self.intercept_
        return scores

    def _classes(self) -> NDArray[Any] | None:
        return getattr(self, "classes_", None)

    def as_sklearn(self) -> Any:
        """scikit-learn's own class, fitted with these weights, for tools that know only those.

        A model of a table takes the features in `feature_names_`.
        """
        check_is_fitted(self)
        if getattr(self, "_needs_offset", False):
            raise ValueError("scikit-learn's models have no offset, and this one needs it")
        own = next(kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__))
        classes, name = vars(linear_model) | vars(svm), own.__name__
        model = classes.get(name, classes[name.removesuffix("CV")])()
        defaults = own().get_params()
        given = {"alpha": getattr(self, "alpha_", None)} | self.get_params(deep=False)
        changed = [k for k in model.get_params() if k in given and given[k] is not defaults.get(k)]
        model.set_params(**{key: given[key] for key in changed})
        vars(model).update((k, deepcopy(v)) for k, v in vars(self).items() if k.endswith("_"))
        model.coef_ = np.ascontiguousarray(dense(model.coef_))
        if self._origin.reader:
            model.feature_names_in_ = vars(model).pop("feature_names_")
            model.n_features_in_ = len(model.feature_names_in_)
        if hasattr(model, "_get_loss"):  # which its `fit` keeps, for the link
            model._base_loss = model._get_loss()
        return model

    def _to_model(self) -> Model:
        check_is_fitted(self, "_fitted_loss")
        classes = self._classes()
        if classes is None and (targets := len(np.atleast_2d(dense(self.coef_)))) > 1:
            raise ValueError(f"a model file holds one target, but this model has {targets}")
        if trained := getattr(self, "_trained", None):
            return unchanged(trained, self.coef_, self.intercept_)
        return create_model(self._fitted_loss, classes, dense(self.coef_), self.intercept_)


@dataclass(eq=False, repr=False, kw_only=True)
class Grouped(Linear):
    """For estimators with an L1 term, which `groups` turns into the group lasso."""

    groups: ArrayLike | None = None


def _undo(result: Result, problem: dict[str, Any]) -> Result:
    message = "with max_iter=0 the model stays at its starting point"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    result.coef[:], result.intercept[:] = problem.get("warm_start") or (0, 0)
    return replace(result, epochs=0, gap=None)


def _add_advice_on_gaps(error: ValueError, X: Any) -> None:
    """The library says where X is not finite. Programs look for scikit-learn's words."""
    if "NaN" in str(error):
        try:
            assert_all_finite(X, input_name="X")
        except ValueError as theirs:
            error.args = (f"{error}. {theirs}",)


@dataclass(eq=False, repr=False, kw_only=True)
class Classifier(ClassifierMixin, Grouped):
    class_weight: Any = None
    dual: Any = "auto"
    intercept_scaling: float = 1
    verbose: int = 0

    def _encode(self, labels: NDArray[Any]) -> NDArray[Any]:
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return np.asarray(codes)

    def _class_factors(self, codes: NDArray[Any], weights: Floats | None) -> Floats:
        """What scikit-learn makes of `class_weight`: a factor for each class."""
        if self.class_weight is None:
            return np.ones(len(self.classes_))
        factors: Floats = compute_class_weight(
            self.class_weight, classes=self.classes_, y=self.classes_[codes], sample_weight=weights
        )
        return factors

    def _weigh_classes(self, codes: NDArray[Any], weights: Floats | None) -> Floats | None:
        if self.class_weight is None:
            return weights
        factors: Floats = self._class_factors(codes, weights)[codes]
        return factors if weights is None else factors * weights

    def decision_function(self, X: Any) -> Floats:
        scores = self._scores(X)
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])

    def sparsify(self) -> Self:
        """Keep `coef_` as a CSR matrix."""
        check_is_fitted(self)
        self.coef_ = csr(self.coef_)
        return self

    def densify(self) -> Self:
        """Keep `coef_` as an array, as `fit` leaves it up to 4,096 classes."""
        check_is_fitted(self)
        self.coef_ = dense(self.coef_)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Logistic(Classifier):
    solver: str | None = None
    multi_class: str = "auto"

    def _loss(self) -> str:
        pick("multi_class", self.multi_class, dict.fromkeys(["auto", "deprecated"]))
        return "multinomial" if len(self.classes_) > 2 else "logistic"

    def predict_proba(self, X: Any) -> Floats:
        z = self.decision_function(X)
        return np.asarray(softmax(z, axis=1) if z.ndim > 1 else expit(np.column_stack([-z, z])))

    def predict_log_proba(self, X: Any) -> Floats:
        """From the scores, since a probability underflows long before its logarithm."""
        z = self.decision_function(X)
        return np.asarray(log_softmax(z, axis=1) if z.ndim > 1 else log_expit(np.c_[-z, z]))
