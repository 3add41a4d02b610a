"""Logistic regression that chooses its penalty by cross-validation."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import get_scorer

from ._base import Logistic, numbers, pick, row_weights, total_weight
from ._estimators import LogisticRegression
from ._folds import Fold, cross_validate
from ._lasso_path import grid_size
from ._loan import Floats
from ._model import Model, stack
from ._selection import Selecting, first_best, of_rows

_LOG_C_RANGE = -4, 4  # scikit-learn's
_PROBABILITY_SCORES = "neg_brier_score", "d2_log_loss_score", "d2_brier_score"
_NEVER = -700.0  # the score of a class that a fold lacks: its probability is all but 0


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(Logistic, Selecting):
    """`LogisticRegression`, with the C and l1_ratio that score best."""

    Cs: Any = 10
    l1_ratios: Any = None
    penalty: str = "auto"
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool | str = True

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """By `scoring`."""
        weighing = {} if sample_weight is None else {"sample_weight": sample_weight}
        return float(self._scorer()(self, X, y, **weighing))

    def _lists_ratios(self) -> bool:
        return self.l1_ratios is not None and not isinstance(self.l1_ratios, str)

    def _grid(self) -> tuple[Floats, Floats]:
        given = numbers("l1_ratios", self.l1_ratios if self._lists_ratios() else 0, 1)
        choices = dict.fromkeys(["auto", "deprecated", "elasticnet"], given)
        ratios = pick("penalty", self.penalty, {**choices, "l1": np.ones(1), "l2": np.zeros(1)})
        if self.penalty == "elasticnet" and not self._lists_ratios():
            raise ValueError("penalty='elasticnet' needs l1_ratios")
        if isinstance(self.Cs, Integral):
            return np.logspace(*_LOG_C_RANGE, grid_size("Cs", self.Cs)), ratios
        return numbers("Cs", self.Cs, positive=True), ratios

    def _fit(self, X: Any, y: Any, sample_weight: Any, **params: Any) -> None:
        X, labels = self._check_training_data(X, y, sample_weight, ensure_all_finite=True)
        codes, given = self._encode(labels), row_weights(sample_weight, len(labels))
        weights = self._weigh_classes(codes, np.ones(len(codes)) if given is None else given)
        total_weight(weights, len(codes))
        self.Cs_, self.l1_ratios_ = self._grid()
        splitting, scoring = self._route(given, params)
        folds = self._split(X, labels, splitting)
        has_weight = np.asarray(weights) > 0
        if any(
            np.count_nonzero(np.bincount(codes[f.train], has_weight[f.train])) == 1 for f in folds
        ):
            raise ValueError("the training rows of a fold have only one class")
        coefs, scores, epochs = self._run_folds(X, codes, given, folds, scoring)

        # Among equal scores the first C wins, and then the first ratio.
        if self.refit:
            point, which = first_best(scores.sum(axis=0).T)
            self.C_: Any = float(self.Cs_[point])
            self.l1_ratio_: Any = float(self.l1_ratios_[which])
            chosen = {"C": self.C_, "l1_ratio": self.l1_ratio_, "penalty": "auto"}
            self._refit(LogisticRegression, X, labels, given, **chosen)
        else:
            points, whiches = np.transpose([first_best(fold.T) for fold in scores])
            self.C_ = float(self.Cs_[points].mean())
            self.l1_ratio_ = float(self.l1_ratios_[whiches].mean())
            mean = coefs[np.arange(len(folds)), whiches, points].mean(axis=0)
            self.coef_, self.intercept_ = mean[:, :-1], mean[:, -1]
            self.dual_gap_, self._fitted_loss = np.nan, self._loss()
        self.coefs_paths_: Any = coefs if self.fit_intercept else coefs[..., :-1]
        self.scores_: Any = scores
        self.n_iter_ = epochs
        if self.use_legacy_attributes:
            self._lay_out_by_class(np.unique(labels)[-coefs.shape[-2] :])

    def _run_folds(
        self, X: Any, codes: NDArray[Any], weights: Floats | None, folds: list[Fold], keywords: Any
    ) -> tuple[Floats, Floats, NDArray[Any]]:
        """Weights with their intercepts, scores and epochs, by fold, l1_ratio and C."""
        order, ratios = np.argsort(self.Cs_), self.l1_ratios_
        l1, l2 = (np.outer(part, 1 / self.Cs_[order]) for part in (ratios, 1 - ratios))
        problem = {"loss": self._loss(), "sample_weight": weights, **self._settings()}
        if self.class_weight is not None:  # "balanced" goes by all rows, and not by a fold's
            factors, present = self._class_factors(codes, weights), np.bincount(codes, weights) > 0
            problem["class_weight"] = {k: factors[k] for k in np.flatnonzero(present)}
        trials = cross_validate(X, codes, folds, l1, l2, summed=True, keeps_models=True, **problem)
        metrics, epochs, models = trials.at_points(np.argsort(order))
        paths = models.reshape(-1, len(order))
        coefs = np.array([_spread_over_classes(list(path), len(self.classes_)) for path in paths])
        coefs = coefs.reshape(*models.shape, *coefs.shape[2:])
        if self.scoring in (None, "warn", "accuracy"):
            scores = metrics["accuracy"].copy()
        elif self.scoring == "neg_log_loss":
            scores = -metrics["log_loss"]
        else:
            scores = np.empty(models.shape)
            for fold, which in np.ndindex(models.shape[:2]):
                scores[fold, which] = self._call_scorer(
                    X, codes, folds[fold].test, keywords, coefs[fold, which], ratios[which]
                )
        return coefs, scores, np.maximum(1, epochs)

    def _call_scorer(
        self, X: Any, codes: Any, test: Any, keywords: Any, coefs: Floats, ratio: Any
    ) -> ArrayLike:
        classes, scorer, count = self.classes_, self._scorer(), len(codes)
        keywords = of_rows(keywords, test, count)
        if isinstance(self.scoring, str):  # "f1" takes 1 for the positive class
            classes = np.arange(len(classes))
        # These refuse rows that lack a class, so each class gets one more, of weight 0.
        if self.scoring in _PROBABILITY_SCORES:
            weights = keywords.get("sample_weight", np.ones(len(test)))
            keywords["sample_weight"] = np.r_[weights, np.zeros(len(classes))]
            test = np.r_[test, np.unique(codes, return_index=True)[1]]
        held_out, scores = (X[test], classes[codes[test]]), []
        for C, coef in zip(self.Cs_, coefs, strict=True):
            model = LogisticRegression(C=C, l1_ratio=ratio)
            model.classes_, model.coef_, model.intercept_ = classes, coef[:, :-1], coef[:, -1]
            scores.append(float(scorer(model, *held_out, **keywords)))
        return scores

    def _lay_out_by_class(self, classes: NDArray[Any]) -> None:
        """As scikit-learn up to 1.9: by class, fold and C, and by l1_ratio if any is listed."""

        def reorder(array: Any) -> Any:
            return array.swapaxes(1, 2) if self._lists_ratios() else array[:, 0]

        paths = np.moveaxis(reorder(self.coefs_paths_), -2, 0)
        self.coefs_paths_ = dict(zip(classes, paths, strict=True))
        self.scores_ = dict.fromkeys(classes, reorder(self.scores_))
        self.n_iter_ = reorder(self.n_iter_)[None]
        self.C_ = np.full(len(classes), self.C_)
        self.l1_ratio_ = np.full(len(classes), self.l1_ratio_)


def _spread_over_classes(models: list[Model], classes: int) -> Floats:
    """By point of a path, a row for each weight vector of all classes, with the intercept last."""
    coef, intercept = stack(models)
    if classes > 2:
        intercept -= intercept.mean(axis=1, keepdims=True)
    fitted: Floats = np.concatenate([coef, intercept[..., None]], axis=2)
    if len(known := np.asarray(models[0].classes, dtype=int)) == classes:
        return fitted
    coefs = np.zeros((len(fitted), classes, fitted.shape[2]))
    coefs[..., -1] = _NEVER
    coefs[:, known] = fitted
    return coefs
