"""Estimators that choose their penalty by cross-validation.

scikit-learn's splitter gives the folds, and the library trains and scores them. Only a scorer that
it lacks is called here, on each fold's models. The plain estimator then fits the chosen model.
"""

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import partial
from inspect import signature
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ._base import Grouped, Linear, numbers, row_weights, total_weight
from ._estimators import ElasticNet, Ridge
from ._folds import Fold, cross_validate, leave_one_out
from ._lasso_path import ALPHAS, alpha_grids, enet_path, lasso_path
from ._loan import Floats, dense
from ._model import Model, stack
from ._solve import penalty_grid

_FOLDS = 5  # scikit-learn's default
_FEW_WEIGHTS = 1 << 20  # that take no time or memory to speak of


@dataclass(eq=False, repr=False, kw_only=True)
class Selecting(Linear):
    cv: Any = None

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Choose the penalty and fit the model. `params`, such as `groups`, are for the splitter,
        and under scikit-learn's metadata routing for the scorer too."""
        return self._fit_or_restore(X, y, sample_weight, **params)

    def _scorer(self) -> Any:
        return None

    def get_metadata_routing(self) -> Any:
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        mapping = MethodMapping().add(caller="fit", callee="score")
        return router.add(scorer=self._scorer(), method_mapping=mapping)

    def _route(self, weights: Floats | None, params: dict[str, Any]) -> tuple[Any, Any]:
        """The keywords for the splitter, and those for the scorer."""
        weighing = {} if weights is None else {"sample_weight": weights}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **weighing, **params)
            return routed["splitter"].get("split", {}), routed["scorer"].get("score", {})
        if unknown := sorted(params.keys() - {"groups"}):
            raise ValueError(f"fit takes {unknown} only with enable_metadata_routing=True")
        if weighing and not _takes_weights(scorer := self._scorer()):
            message = f"the scorer {scorer} takes no sample_weight, so held-out rows count equally"
            warnings.warn(message, stacklevel=2)
            return params, {}
        return params, weighing

    def _split(self, X: Any, y: Any, keywords: Any) -> list[Fold]:
        rows, cv = np.arange(len(y)), self.cv
        if cv is None and is_classifier(self):  # stratified folds cannot outnumber every class
            cv = int(np.clip(np.unique(y, return_counts=True)[1].max(), 2, _FOLDS))
        splitter = check_cv(cv, y, classifier=is_classifier(self))
        folds = [Fold(rows[train], rows[test]) for train, test in splitter.split(X, y, **keywords)]
        if not folds:
            raise ValueError("cv gave no splits; a generator gives its own only once")
        return folds

    def _refit(
        self,
        kind: type[Linear],
        X: Any,
        y: Any,
        weights: Any,
        start: Any = None,
        offset: Any = None,
        **chosen: Any,
    ) -> None:
        """Take the fitted attributes of a plain estimator that has the same parameters."""
        shared = self.get_params(deep=False).keys() & kind().get_params().keys()
        shared -= {"missing", "categorical"}  # X has been read
        model = kind(**{name: getattr(self, name) for name in shared} | self._structure() | chosen)
        if start is not None:
            model.set_params(warm_start=True).coef_, model.intercept_ = start
        model.fit(X, y, weights, **{} if offset is None else {"offset": offset})
        del model.n_features_in_
        self.__dict__.update((k, v) for k, v in vars(model).items() if k.endswith("_"))
        self._fitted_loss, self._trained = model._fitted_loss, model._trained


def _takes_weights(scorer: Any) -> bool:
    if scorer is None:
        return True
    # scikit-learn's scorers take any keyword, and pass it on to their metric.
    parameters = signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(p.name == "sample_weight" or p.kind == p.VAR_KEYWORD for p in parameters)


def _combine(factors: Floats, X: Any) -> Any:
    """Without BLAS, whose idle threads would then spin for a tenth of a second on the cores."""
    return factors @ X if sp.issparse(X) else np.einsum("i,ij->j", factors, X)


def of_rows(keywords: dict[str, Any], rows: NDArray[Any], count: int) -> dict[str, Any]:
    """A scorer's keywords for some rows: those with an entry per row are cut down."""
    return {
        name: np.asarray(value)[rows] if np.shape(value)[:1] == (count,) else value
        for name, value in keywords.items()
    }


def first_best(scores: Floats) -> tuple[np.intp, ...]:
    """The position of the first of the highest scores."""
    if np.isnan(scores).all():
        message = "every penalty scored NaN, so the first is taken: a fold may be too small"
        warnings.warn(message, stacklevel=2)
        scores = np.zeros_like(scores)
    return np.unravel_index(np.nanargmax(scores), scores.shape)


@dataclass(eq=False, repr=False, kw_only=True)
class _SparseCV(RegressorMixin, Selecting, Grouped):
    eps: float = 1e-3
    alphas: Any = ALPHAS
    n_alphas: Any = None  # as scikit-learn had it up to 1.8
    positive: bool = False
    precompute: Any = "auto"
    copy_X: bool = True
    verbose: int = 0
    selection: str = "cyclic"

    def _steepest(self, X: Any, y: Floats, weights: Floats | None) -> float:
        """The least l1 that holds every weight as near 0 as its bounds allow."""
        if self.groups is not None:  # the library's has a margin, which scikit-learn's lacks
            problem = {"loss": "squared", "l1": 1, "nonnegative": self.positive, **self._settings()}
            return float(penalty_grid(X, y, 1, 0, sample_weight=weights, **problem)[0, 0])
        lower, upper = self._bounds(X.shape[1])
        lower = np.maximum(lower, 0) if self.positive else lower
        if (nearest := np.clip(0, lower, upper)).any():
            y = y - X @ nearest
        shares = (np.ones(len(y)) if weights is None else weights) / total_weight(weights, len(y))
        pulls = shares * (y - (shares * y).sum() if self.fit_intercept else y)
        slopes = _combine(pulls, X)
        if self.fit_intercept:  # what rounding left of their sum would grow with a column's mean
            slopes -= pulls.sum() * _combine(shares, X)
        return float(np.r_[0, slopes[upper > abs(nearest)], -slopes[lower < -abs(nearest)]].max())

    def _select(self, X: Any, y: Any, sample_weight: Any, ratios: Floats, params: Any) -> float:
        """Returns the best of the l1 ratios."""
        X, y = self._check_training_data(
            X, y, sample_weight, y_numeric=True, ensure_all_finite=True
        )
        weights = row_weights(sample_weight, len(y))
        total_weight(weights, len(y))
        folds = self._split(X, y, self._route(weights, params)[0])
        steepest = partial(self._steepest, X, y := y.astype(np.float64), weights)
        grids = alpha_grids(self.alphas, self.n_alphas, self.eps, ratios, steepest)
        l1, l2 = grids * ratios[:, None], grids * (1 - ratios[:, None])
        problem = {"loss": "squared", "nonnegative": self.positive, **self._settings()}
        trials = cross_validate(X, y, folds, l1, l2, sample_weight=weights, **problem)
        mse = np.moveaxis(trials.metrics["rmse"] ** 2, 0, 2)
        which, point = first_best(-mse.mean(axis=2))
        self.alpha_, self.mse_path_ = grids[which, point], mse.squeeze()
        self.alphas_ = grids[0] if len(ratios) == 1 or np.ndim(self.alphas) else grids
        self._refit(ElasticNet, X, y, weights, alpha=self.alpha_, l1_ratio=ratios[which])
        return float(ratios[which])

    def predict(self, X: Any) -> Floats:
        return self._scores(X)


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(_SparseCV):
    """`Lasso`, with the alpha of the least mean squared error."""

    path = staticmethod(lasso_path)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **params: Any) -> None:
        self._select(X, y, sample_weight, np.ones(1), params)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(_SparseCV):
    """`ElasticNet`, with the alpha and l1_ratio of the least mean squared error."""

    l1_ratio: ArrayLike = 0.5
    path = staticmethod(enet_path)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **params: Any) -> None:
        ratios = numbers("l1_ratio", self.l1_ratio, 1)
        self.l1_ratio_ = self._select(X, y, sample_weight, ratios, params)


class _Predictions(RegressorMixin, BaseEstimator):
    """Lets a scorer judge predictions that are already made."""

    def predict(self, X: Floats) -> Floats:
        return X


@dataclass(eq=False, repr=False)
class RidgeCV(RegressorMixin, Selecting):
    """`Ridge`, with the alpha that scores best. `cv=None` leaves out one row at a time."""

    alphas: ArrayLike = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: Any = None
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _scorer(self) -> Any:
        if self.scoring is None and get_config()["enable_metadata_routing"]:
            return get_scorer("r2").set_score_request(sample_weight=True)
        return get_scorer("r2" if self.scoring is None else self.scoring)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **params: Any) -> None:
        checks = {"y_numeric": True, "multi_output": True, "ensure_all_finite": True}
        X, y = self._check_training_data(X, y, sample_weight, **checks)
        y = dense(y).astype(np.float64)
        weights = row_weights(sample_weight, len(y))
        total_weight(weights, len(y))
        alphas = numbers("alphas", self.alphas, positive=self.cv is None)
        splitting, scoring = self._route(weights, params)
        if self.cv is None and self._has_bounds():
            raise ValueError("leaving one out has no closed form under bounds: give cv")
        fits: list[Model] = []
        if self.cv is None:
            scores, fits = self._score_leaving_one_out(X, y, weights, alphas, scoring)
        elif self.store_cv_results or self.alpha_per_target:
            raise ValueError("store_cv_results and alpha_per_target need cv=None")
        else:
            by_fold = self._score_folds(
                X, y, weights, self._split(X, y, splitting), alphas, scoring
            )
            scores = by_fold.mean(axis=0, keepdims=True)
        best = np.ravel([first_best(row) for row in scores])
        self.alpha_: Any = alphas[best] if len(best) > 1 else float(alphas[best[0]])
        self.best_score_ = scores[np.arange(len(best)), best].squeeze()[()]
        start = None
        if fits:  # then the library has only to prove them
            targets = np.arange(y[0].size)
            coef, intercept = stack([fits[at] for at in targets * len(alphas) + best])
            start = coef[:, 0], intercept[:, 0]
        self._refit(Ridge, X, y, weights, start, alpha=self.alpha_)

    def _score_leaving_one_out(
        self, X: Any, y: Floats, weights: Floats | None, alphas: Floats, keywords: Any
    ) -> tuple[Floats, list[Model]]:
        """A score for each alpha, in a row for each target or in one for all; and the fits on
        all rows, unless they are larger than X."""
        if len(y) < 2 or (weights is not None and np.count_nonzero(weights) < 2):
            raise ValueError("with only 1 sample, none is left to train on")
        columns = y.reshape(len(y), -1)
        residuals, fits = leave_one_out(
            X,
            columns.T,
            alphas / total_weight(weights, len(y)),
            keeps_models=len(alphas) * y[0].size * X.shape[1] <= max(X.size, _FEW_WEIGHTS),
            sample_weight=weights,
            **self._matrix_settings(),
        )
        if self.scoring is None:
            results = residuals**2 * (1 if weights is None else weights[:, None, None])
            scores = -results.mean(axis=0)
            scores = scores if self.alpha_per_target else scores.mean(axis=0, keepdims=True)
        else:
            results = columns[:, :, None] - residuals
            pairs = [(y, results.reshape(*y.shape, -1))]
            if self.alpha_per_target:
                pairs = list(zip(columns.T, results.swapaxes(0, 1), strict=True))
            score = partial(self._scorer(), _Predictions(), **keywords)
            scores = np.array(
                [[score(p, t) for p in np.moveaxis(made, -1, 0)] for t, made in pairs]
            )
        if self.store_cv_results:
            self.cv_results_ = results.reshape(*y.shape, -1)
        return np.asarray(scores), fits

    def _score_folds(
        self, X: Any, y: Floats, weights: Any, folds: list[Fold], alphas: Floats, keywords: Any
    ) -> Floats:
        """By fold and alpha."""
        order, targets = np.argsort(-alphas), y.reshape(len(y), -1).T
        is_named = self.scoring in (None, "r2", "neg_mean_squared_error")
        # scikit-learn's R^2 of a single row is NaN, with a warning.
        needs_scorer = not is_named or min(len(fold.test) for fold in folds) < 2
        l2 = np.tile(alphas[order], (len(targets), 1))
        problem = {"loss": "squared", "sample_weight": weights, **self._settings()}
        trials = cross_validate(
            X, targets, folds, 0, l2, summed=True, keeps_models=needs_scorer, **problem
        )
        metrics, _, models = trials.at_points(np.argsort(order))
        if needs_scorer:
            pairs = zip(folds, models, strict=True)
            return np.array(
                [self._call_scorer(X, y, f.test, alphas, m, keywords) for f, m in pairs]
            )
        if self.scoring == "neg_mean_squared_error":
            return np.asarray(-np.mean(metrics["rmse"] ** 2, axis=1))
        # As in scikit-learn, a constant target scores 1 if it is met and 0 if not.
        r2 = np.where(np.isnan(metrics["r2"]), metrics["rmse"] == 0, metrics["r2"])
        return np.asarray(r2.mean(axis=1))

    def _call_scorer(
        self, X: Any, y: Floats, test: NDArray[np.intp], alphas: Floats, models: Any, keywords: Any
    ) -> list[float]:
        """`models` are by target and alpha."""
        held_out, scorer, scores = (X[test], y[test]), self._scorer(), []
        for alpha, targets in zip(alphas, models.T, strict=True):
            model, (coef, intercept) = (
                Ridge(alpha, fit_intercept=self.fit_intercept),
                stack(targets),
            )
            model.coef_, model.intercept_ = coef.reshape(*y.shape[1:], -1), intercept[:, 0]
            scores.append(scorer(model, *held_out, **of_rows(keywords, test, len(y))))
        return scores

    def predict(self, X: Any) -> Floats:
        return self._scores(X)
