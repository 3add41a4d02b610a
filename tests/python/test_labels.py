"""Multi-label data, from the program and from Python, against scikit-learn's optima."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt
from conftest import report
from conftest import sumopt as program
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression


@pytest.fixture
def tagged():
    random = np.random.default_rng(0)
    x = (random.normal(size=(120, 9)) * (random.random((120, 9)) < 0.5)).round(3)
    y = x @ random.normal(size=(9, 6)) + random.normal(size=(120, 6)) > 1.5
    x[7], y[7] = 0, False
    dump_svmlight_file(x, y.astype(int), "data.svm", zero_based=False, multilabel=True)
    return x, y


def reference(x, y, weights=None):
    solver = LogisticRegression(tol=1e-12, solver="newton-cholesky")
    fits = [np.r_[solver.fit(x, t, weights).coef_[0], solver.intercept_] for t in y.T]
    return np.array(fits)


def test_the_program(tagged):
    x, y = tagged
    assert report("train", "data.svm", "--multilabel", "--tol", 1e-12, "-o", "m")["rows"] == 120
    model = json.loads(program("export", "m").stdout)
    assert (model["classes"], model["multilabel"]) == ([0, 1, 2, 3, 4, 5], True)
    np.testing.assert_allclose(np.c_[model["coef"], model["intercept"]], reference(x, y), atol=1e-4)
    lines = list(csv.DictReader(program("export", "m", "--format", "csv").stdout.splitlines()))
    assert lines[-1] == {"feature": "9", "label": "5", "weight": repr(model["coef"][5][8])}

    z = x @ np.transpose(model["coef"]) + model["intercept"]
    order = np.argsort(-z, axis=1)
    hits = np.take_along_axis(y, order, axis=1)
    result = program("predict", "m", "data.svm")
    assert result.stdout.split() == [",".join(map(str, row[:5])) for row in order]
    for k in 1, 3, 5:
        assert f"precision@{k} {hits[:, :k].mean():.6g}," in result.stderr
    result = program("predict", "m", "data.svm", "--top", 2, "--proba")
    pairs = np.float64([word.split(":") for word in result.stdout.split()]).reshape(120, 2, 2)
    np.testing.assert_array_equal(pairs[..., 0], order[:, :2])
    np.testing.assert_allclose(pairs[..., 1], 1 / (1 + np.exp(np.sort(-z)[:, :2])))
    assert f"precision@2 {hits[:, :2].mean():.6g}," in result.stderr


def test_a_label_that_a_fold_lacks(tagged):
    with Path("data.svm").open("a") as file:
        file.write("0,77 1:1\n")
    for penalty in ("--l1", 1), ("--metric", "precision@3"):
        scores = report("cv", "data.svm", "--multilabel", *penalty, "--points", 3, "-o", "m")
        assert scores["status"] == "converged"
        assert scores["best"] > 0
    assert sumopt.load_model("m").classes[-1] == 77


def test_python(tagged):
    x, y = tagged
    weights = np.arange(120) % 3
    expected = reference(x, y, weights)
    y = np.insert(y, 2, False, axis=1)
    for indicator in y, sp.csc_matrix(y):
        result = sumopt.solve(x, indicator, sample_weight=weights, tol=1e-12)
        assert (result.status, list(result.classes)) == ("converged", [0, 1, 3, 4, 5, 6])
        found = np.c_[result.coef.toarray(), result.intercept]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert sumopt.solve(x, y, sample_weight=weights, warm_start=result).epochs == 0

    sumopt.save_model(pickle.loads(pickle.dumps(result)), "m")
    model, z = sumopt.load_model("m"), x @ result.coef.T + result.intercept
    assert not (model.coef != result.coef).nnz
    np.testing.assert_allclose(model.predict_proba(x), 1 / (1 + np.exp(-z)))
    labels, scores = result.predict_top(x, 3)
    np.testing.assert_array_equal(labels, result.classes[np.argsort(-z)[:, :3]])
    np.testing.assert_allclose(scores, -np.sort(-z)[:, :3], atol=1e-12)

    counts = [point.coef.nnz for point in sumopt.path(x, y, l1=1, points=3)]
    assert counts[0] == 0 < counts[1] <= counts[2]
    with pytest.raises(ValueError, match="only 0 and 1"):
        sumopt.solve(x, 2 * y)
    with pytest.raises(ValueError, match="no row has a label"):
        sumopt.solve(x, 0 * y)
