"""Folds by group and by time, the one-standard-error rule, and the elastic net's grid."""

import shlex

import numpy as np
import pandas as pd
import pytest
import sumopt
from conftest import PROGRAM, report, run
from conftest import sumopt as program
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import GroupKFold


@pytest.fixture
def table():
    """A patient's rows are near copies, so a fold that splits them flatters the model."""
    random = np.random.default_rng(0)
    patient = np.arange(240) % 40
    x = random.normal(size=(40, 30))[patient] + random.normal(0, 0.01, (240, 30))
    table = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] + random.normal(size=40)[patient])
    table["who"] = [f"p {k}" for k in patient]
    table["day"] = pd.Timestamp("2023-12-20") + pd.to_timedelta(patient, "D")
    table.to_csv("data.csv", index=False)
    return table


CV = "cv", "data.csv", "--loss", "squared"


def test_groups_are_held_out_whole(table):
    leaky, honest = (
        report(*CV, "--ignore", "who,day"),
        report(*CV, "--ignore", "day", "--fold-by", "who"),
    )
    best = [found["points"][found["best"]] for found in (leaky, honest)]
    assert best[0]["score"] < 0.7 and best[1]["score"] > 0.9 and best[1]["l2"] > 10 * best[0]["l2"]
    command = program(
        *CV, "--ignore", "day", "--fold-by", "who", "-o", "model"
    ).stdout.splitlines()[-1]
    run(PROGRAM, *shlex.split(command)[1:], "-o", "again")
    np.testing.assert_allclose(sumopt.load_model("again").coef, sumopt.load_model("model").coef)


def test_time_folds_train_on_the_past(table):
    folds = "--ignore", "who", "--time", "day", "--folds", 3
    words = *folds, "--points", 1, "--l2", 0.1, "--scale", "none", "--tol", 1e-12
    x, period = table.filter(like="x").to_numpy(), np.arange(240) % 40 // 10
    errors = []
    for k in (1, 2, 3):
        model = sumopt.Ridge(0.1 * (period < k).sum()).fit(x[period < k], table.y[period < k])
        errors.append(np.mean((model.predict(x) - table.y)[period == k] ** 2) ** 0.5)
    assert report(*CV, *words)["points"][0]["score"] == pytest.approx(np.mean(errors), rel=1e-4)
    table.assign(day=np.arange(240) % 40 - 5).to_csv("data.csv", index=False)
    assert report(*CV, *words)["points"][0]["score"] == pytest.approx(np.mean(errors), rel=1e-4)


@pytest.mark.parametrize(
    ("day", "words", "status", "cause"),
    [
        (["1/2/2024", "2/1/2024"], "--time day", 1, "ambiguous"),
        ([1, 2], "--time day", 2, "need 6 different times"),
        ([1, 2], "--fold-by day", 2, "too many for 2 groups"),
        ([1, None], "--fold-by day", 1, "data.csv:3: column 33 ('day'): the value is missing"),
        ([1, 2], "--fold-by day --time day", 2, "not both"),
        ([1, 2], "--l1-ratio 2", 2, "from 0 to 1"),
        ([1, 2], "--l1-ratio 0.5 --l2 1", 2, "no l2"),
    ],
)
def test_bad_folds_are_refused(table, day, words, status, cause):
    table.assign(day=day * 120).to_csv("data.csv", index=False)
    assert cause in program(*CV, "--ignore", "who", *words.split(), status=status).stderr


def test_one_standard_error_on_an_elastic_net(table):
    words = *CV, "--ignore", "who,day", "--l1-ratio", 0.25
    best, chosen = report(*words), report(*words, "--select", "1se", "-o", "model")
    points = pd.DataFrame(chosen["points"])
    np.testing.assert_allclose(points.l2, 3 * points.l1)
    limit = (points.score + points.deviation / 5**0.5)[best["best"]]
    assert (
        chosen["best"] == (points.score <= limit).idxmax() < best["best"] == points.score.idxmin()
    )
    x = table.filter(like="x")
    path = sumopt.path(x, table.y, loss="squared", l1_ratio=0.25, scale="all", points=5)
    assert (
        not path[0].coef.any() and path[1].coef.any() and path[0].l1 == pytest.approx(points.l1[0])
    )
    expected = sumopt.solve(
        x, table.y, loss="squared", scale="all", **points.loc[chosen["best"], ["l1", "l2"]]
    )
    np.testing.assert_allclose(sumopt.load_model("model").coef, expected.coef, atol=0.02)


@pytest.mark.parametrize(("name", "power"), [("Poisson", 1), ("Gamma", 2), ("Tweedie", 1.4)])
def test_cross_validation_with_an_exposure(table, name, power):
    years, x = np.linspace(0.2, 5, len(table)), table.filter(like="x").to_numpy()[:, :8]
    y, groups = np.exp(table.y.to_numpy() / 2) * years, table.who
    more = {"l1_ratio": 0.5, "tol": 1e-10} | ({"power": power} if name == "Tweedie" else {})
    kind, plain = getattr(sumopt, f"{name}RegressorCV"), getattr(sumopt, f"{name}Regressor")
    model = kind(cv=GroupKFold(3), alphas=6, **more).fit(x, y, exposure=years, groups=groups)
    for fold, (train, test) in enumerate(GroupKFold(3).split(x, y, groups)):
        own = plain(alpha=model.alphas_[2], **more).fit(x[train], y[train], exposure=years[train])
        means = own.predict(x[test], exposure=years[test])
        assert model.deviance_path_[2, fold] == pytest.approx(
            mean_tweedie_deviance(y[test], means, power=power), rel=1e-4
        )
    assert model.alpha_ == model.alphas_[model.deviance_path_.mean(axis=1).argmin()]
    expected = (
        plain(alpha=model.alpha_, **more).fit(x, y, exposure=years).predict(x, exposure=years)
    )
    np.testing.assert_allclose(model.predict(x, exposure=years), expected)
    with pytest.raises(ValueError, match="needs one"):
        model.predict(x)
    model.set_params(exposure_column=-1).fit(np.c_[x, years], y, groups=groups)
    np.testing.assert_allclose(model.predict(np.c_[x, years]), expected)
    assert (
        model.alpha_ <= model.set_params(select="1se").fit(np.c_[x, years], y, groups=groups).alpha_
    )
