"""Offsets and exposures reach every prediction and score, or the call is refused."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ROOT
from scipy.optimize import minimize_scalar
from sklearn import config_context
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

pytestmark = pytest.mark.filterwarnings("error")
MODELS = [
    sumopt.PoissonRegressor(alpha=1e-3),
    sumopt.GammaRegressor(alpha=1e-3),
    sumopt.TweedieRegressor(alpha=1e-3, power=1.4),
    sumopt.TweedieRegressor(alpha=1e-3),
    sumopt.QuantileRegressor(alpha=1e-3),
]
RANDOM = np.random.default_rng(1)
X, YEARS = RANDOM.normal(size=(200, 2)), RANDOM.lognormal(-2, 1, 200)
Y, OFFSET = RANDOM.gamma(4, 5 * YEARS * np.exp(X @ [0.7, -0.4])), np.log(YEARS)


def by_fold(model):
    """The held-out scores and predictions, with the offsets cut by hand."""
    scores, predictions = [], []
    for train, test in KFold(5).split(X):
        model.fit(X[train], Y[train], offset=OFFSET[train])
        scores.append(model.score(X[test], Y[test], offset=OFFSET[test]))
        predictions.extend(model.predict(X[test], offset=OFFSET[test]))
    return scores, predictions


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("given", [{"offset": OFFSET}, {"exposure": YEARS}])
def test_a_model_with_an_offset_refuses_to_go_without(model, given):
    expected = model.fit(X, Y, offset=OFFSET).predict(X, OFFSET)
    sumopt.save_model(model.fit(X, Y, **given), "model")
    for predictor in model, pickle.loads(pickle.dumps(model)), sumopt.load_model("model"):
        np.testing.assert_allclose(predictor.predict(X, **given), expected)
        with pytest.raises(ValueError, match="with an offset"):
            predictor.predict(X)
    with pytest.raises(ValueError, match="with an offset"):
        model.score(X, Y)
    assert model.fit(X, Y).predict(X).shape == Y.shape


@pytest.mark.parametrize("is_routed", [False, True])
def test_folds_that_the_offset_cannot_reach_are_refused(is_routed):
    model, params = MODELS[0], {"offset": OFFSET}
    scoring = "neg_mean_poisson_deviance" if is_routed else None
    search = GridSearchCV(model, {"alpha": [1]}, scoring=scoring, error_score="raise")
    for attempt in (
        lambda: search.fit(X, Y, **params),
        lambda: cross_val_predict(model, X, Y, params=params),
        lambda: cross_val_score(model, X, Y, params=params, scoring=scoring, error_score="raise"),
    ):
        refusal = pytest.raises(ValueError, match="exposure_column")
        with config_context(enable_metadata_routing=is_routed), refusal:
            attempt()


@pytest.mark.parametrize("given", [{"offset": OFFSET}, {"exposure": YEARS}])
def test_routing_needs_no_request(given):
    scores = by_fold(MODELS[0])[0]
    with config_context(enable_metadata_routing=True):
        for model in MODELS[0], make_pipeline(FunctionTransformer(), MODELS[0]):
            np.testing.assert_allclose(cross_val_score(model, X, Y, params=given), scores)
            search = GridSearchCV(model, {}).fit(X, Y, **given)
            assert search.best_score_ == pytest.approx(np.mean(scores))


@pytest.mark.parametrize("model", MODELS)
def test_a_column_reaches_every_fold(model):
    scores, predictions = by_fold(model)
    for rows, column in (
        (pd.DataFrame({"a": X[:, 0], "t": YEARS, "b": X[:, 1]}), {"exposure_column": "t"}),
        (np.c_[X, OFFSET], {"offset_column": -1}),
        (sp.csc_array(np.c_[YEARS, X]), {"exposure_column": 0}),
    ):
        own = type(model)(**model.get_params() | column)
        np.testing.assert_allclose(cross_val_score(own, rows, Y), scores, rtol=1e-4)
        np.testing.assert_allclose(cross_val_predict(own, rows, Y), predictions, 1e-3, 1e-4)


def test_the_manuals_cross_validation():
    manual = (ROOT / "docs/python.md").read_text()
    code = re.search(r"### Cross-validation with offsets.*?```python\n(.*?)```", manual, re.S)[1]
    rows = (X - X.mean(axis=0)) / X.std(axis=0)
    names = {"X": pd.DataFrame(X, columns=["age", "power"]).assign(years=YEARS), "claims": Y}
    exec(code, names)
    assert names["search"].best_params_ == {"poissonregressor__alpha": 1e-4}
    direct = sumopt.PoissonRegressor(alpha=1e-4).fit(rows, Y, offset=OFFSET)
    np.testing.assert_allclose(names["search"].best_estimator_[-1].coef_, direct.coef_, 1e-5)
    np.testing.assert_allclose(names["expected"], by_fold(direct)[1], 1e-2)


@pytest.mark.parametrize(("model", "power"), list(zip(MODELS, [1, 2, 1.4, 0, 0], strict=True)))
def test_the_null_model_has_the_offset(model, power):
    weights = 1 + np.arange(200) % 3

    def deviance(means):
        return mean_tweedie_deviance(Y, means, sample_weight=weights, power=power)

    null = minimize_scalar(lambda b: deviance(np.exp(OFFSET + b) if power else OFFSET + b)).fun
    own = deviance(model.fit(X, Y, weights, OFFSET).predict(X, OFFSET))
    assert model.score(X, Y, weights, OFFSET) == pytest.approx(1 - own / null)


def test_an_exposure_goes_wherever_an_offset_does():
    expected = sumopt.solve(X, Y, loss="poisson", l2=0.1, offset=OFFSET).coef
    sumopt.save_sumdata("data", X, Y, exposure=YEARS)
    for result in (
        sumopt.solve(X, Y, loss="poisson", l2=0.1, exposure=YEARS),
        sumopt.path(X, Y, loss="poisson", l2=[0.1], exposure=YEARS)[0],
        sumopt.solve(sumopt.load_sumdata("data"), loss="poisson", l2=0.1),
    ):
        np.testing.assert_allclose(result.coef, expected, 1e-2)
    sumopt.save_model(result := sumopt.solve(X, Y > 1, exposure=YEARS), "model")
    model = sumopt.load_model("model")
    for method in model.predict_proba, model.decision_function:
        np.testing.assert_array_equal(method(X, exposure=YEARS), method(X, OFFSET))
    for method in model.predict_top, result.predict_top:
        np.testing.assert_array_equal(method(X, 1, exposure=YEARS), method(X, 1, OFFSET))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"exposure": YEARS * (np.arange(200) != 7)}, "row 7 .*exposure must be finite and above"),
        ({"exposure": -YEARS}, "row 0 .*exposure must be finite and above 0"),
        ({"offset": np.r_[OFFSET[1:], -np.inf]}, "row 199 .*offset must be finite"),
        ({"exposure": YEARS[1:]}, r"exposure must have shape \(200,\)"),
        ({"exposure": YEARS, "offset": OFFSET}, "give only one"),
    ],
)
def test_refusals(given, cause):
    model = sumopt.PoissonRegressor().fit(X, Y)
    for attempt in (
        lambda: model.fit(X, Y, **given),
        lambda: model.predict(X, **given),
        lambda: sumopt.path(X, Y, loss="poisson", **given),
        lambda: sumopt.save_sumdata("data", X, Y, **given),
    ):
        with pytest.raises(ValueError, match=cause):
            attempt()


def test_a_column_is_the_only_offset():
    with pytest.raises(ValueError, match="offset and exposure_column both"):
        sumopt.PoissonRegressor(exposure_column=0).fit(X, Y, offset=OFFSET)
    with pytest.raises(ValueError, match="offset_column is 't', but X has no such column"):
        sumopt.PoissonRegressor(offset_column="t").fit(X, Y)
