"""The usual scores, for all points of a path at once. A scorer takes milliseconds for each.

The arguments are the truth by row; the model's scores by row, point and weight vector; and the
rows' weights.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ._loan import Floats

Score = Callable[[Any, Floats, Floats], Floats]
_EPSILON = float(np.finfo(np.float64).eps)  # scikit-learn's least probability


def _mean(values: Any, weights: Floats) -> Floats:
    """It divides last, so that equal counts tie exactly."""
    return np.asarray(np.tensordot(weights, values, 1) / weights.sum())


def _squared_errors(y: Floats, scores: Floats, weights: Floats) -> Floats:
    residuals = scores - y[:, None]
    return _mean(np.square(residuals, out=residuals), weights)


def mean_squared_error(y: Floats, scores: Floats, weights: Floats) -> Floats:
    return np.asarray(_squared_errors(y, scores, weights).mean(axis=1))


def _r2(y: Floats, scores: Floats, weights: Floats) -> Floats:
    """As in scikit-learn, a constant target scores 1 if it is met and 0 if not."""
    errors, shifted = _squared_errors(y, scores, weights), y - y[weights.argmax()]
    spreads = _mean((shifted - _mean(shifted, weights)) ** 2, weights)
    unexplained = np.divide(errors, spreads, out=np.sign(errors), where=spreads > 0)
    return np.asarray(1 - unexplained.mean(axis=1))


def _by_class(scores: Floats) -> Floats:
    return scores if scores.shape[2] > 1 else np.concatenate([0 * scores, scores], axis=2)


def _accuracy(codes: Any, scores: Floats, weights: Floats) -> Floats:
    return _mean(_by_class(scores).argmax(axis=2) == codes[:, None], weights)


def _log_likelihood(codes: Any, scores: Floats, weights: Floats) -> Floats:
    own = log_softmax(_by_class(scores), axis=2)[np.arange(len(codes)), :, codes]
    return _mean(np.maximum(own, np.log(_EPSILON)), weights)


REGRESSION: dict[str, Score] = {
    "r2": _r2,
    "neg_mean_squared_error": lambda *arguments: -mean_squared_error(*arguments),
}
CLASSIFICATION: dict[str, Score] = {"accuracy": _accuracy, "neg_log_loss": _log_likelihood}


def quick_scorer(scoring: Any, known: dict[str, Score]) -> Score | None:
    return known.get(scoring) if isinstance(scoring, str) else None
