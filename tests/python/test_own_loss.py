"""sumopt.Loss."""

import ctypes as c
import os
import pickle
import re
import signal
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ROOT, make_data, run
from scipy.special import expit, log_ndtr, xlogy
from sklearn.exceptions import ConvergenceWarning

X, CLASSES = make_data(2)
Y = 2 * CLASSES - 3
WEIGHTS = np.arange(len(Y)) % 4
PAGE = (ROOT / "docs/own-sums.md").read_text()


def logistic(labels, scores):
    wrong = expit(-labels * scores)
    return np.logaddexp(0, -labels * scores), -labels * wrong, wrong * expit(labels * scores)


def squared(labels, scores):
    return (scores - labels) ** 2 / 2, scores - labels, np.ones_like(scores)


LOSS = sumopt.Loss(logistic)


def scores_of(result, x=X):
    return x @ result.coef[0] + result.intercept[0]


def objective(result, weights=None):
    w, loss = result.coef[0], np.average(logistic(Y, scores_of(result))[0], weights=weights)
    return loss + result.l1 * np.abs(w).sum() + result.l2 / 2 * w @ w


@pytest.mark.parametrize("mode", ["auto", "serial", "lockfree", "minibatch", "reference"])
@pytest.mark.parametrize("penalty", [{"l2": 1e-3}, {"l1": 1e-2}, {"l2": 0}])
def test_it_agrees_with_the_built_in_loss(mode, penalty):
    best = sumopt.solve(X, Y, sample_weight=WEIGHTS, tol=1e-12, **penalty).objective
    settings = {"sample_weight": WEIGHTS, "mode": mode, "threads": 2, "tol": 1e-7, **penalty}
    own = sumopt.solve(sp.csr_matrix(X), Y, loss=LOSS, **settings)
    assert (own.status, own.loss, own.classes) == ("converged", "own", None)
    assert own.objective == pytest.approx(objective(own, WEIGHTS), rel=1e-12)
    assert own.objective - best <= own.gap <= 1e-7 * own.objective


def test_the_gap_is_no_less_than_a_closed_form_proves():
    own = sumopt.solve(X, Y, loss=LOSS, l2=1e-2, intercept=False, tol=1e-3)
    best = sumopt.solve(X, Y, l2=1e-2, intercept=False, tol=1e-13)
    a = expit(-Y * scores_of(best))
    mean = X.T @ (a * Y) / len(Y)
    dual = -np.mean(xlogy(a, a) + xlogy(1 - a, 1 - a)) - mean @ mean / (2 * own.l2)
    assert 0 < objective(own) - dual <= own.gap <= 1e-3 * own.objective


@pytest.mark.parametrize("grid", [{"l1": 1}, {}, {"l1": [0.1, 0.01], "l2": 1e-3}])
def test_paths(grid):
    owns = sumopt.path(X, Y, loss=LOSS, points=6, tol=1e-8, **grid)
    for own, builtin in zip(owns, sumopt.path(X, Y, points=6, tol=1e-10, **grid), strict=True):
        assert own.status == "converged"
        assert objective(own) == pytest.approx(builtin.objective, rel=1e-7)
        np.testing.assert_array_equal(own.coef != 0, builtin.coef != 0)


def test_it_gets_the_labels_as_given_in_few_long_blocks():
    x, y = make_data(0, rows=20000)
    seen = []

    def evaluate(labels, scores):
        seen.append(labels)
        return squared(labels, scores)

    own = sumopt.solve(x, y + 1e6, loss=sumopt.Loss(evaluate))
    assert own.status == "converged" and own.epochs < 50
    assert min(map(len, seen)) > 2000 and sum(map(len, seen)) < 24 * len(y)
    np.testing.assert_array_equal(seen[0], y[: len(seen[0])] + 1e6)


def test_the_trace_and_a_warm_start():
    own = sumopt.solve(X, Y, loss=LOSS, tol=1e-9, check_every=1)
    assert all(line.certified for line in own.trace)
    assert all(0 <= line.objective - own.objective <= line.gap for line in own.trace)
    assert len(sumopt.solve(X, Y, loss=LOSS, warm_start=own).trace) == 1 < len(own.trace)
    assert sumopt.solve(X, Y, loss=LOSS, progress=lambda line: True).status == "interrupted"


def test_its_model_predicts_scores():
    own = pickle.loads(pickle.dumps(sumopt.solve(X, Y, loss=LOSS)))
    sumopt.save_model(own, "model")
    model = sumopt.load_model("model")
    assert model.loss == "squared"
    np.testing.assert_allclose(model.predict(X), scores_of(own), atol=1e-12)


def test_an_exact_fit():
    own = sumopt.solve(X, X @ np.arange(12) + 3, loss=sumopt.Loss(squared), l2=0)
    assert own.status == "converged"
    np.testing.assert_allclose(own.coef[0], np.arange(12), atol=1e-6)


def test_separable_classes():
    own = sumopt.solve(X, np.sign(X[:, 0] - 0.5), loss=LOSS, l2=0)
    assert own.status == "converged" and own.objective <= 1.001 * own.gap < 1e-15


def test_without_a_proof_it_is_unproved():
    x = sp.random(2100, 2100, 0.001, format="csr", random_state=0) + 3 * sp.eye(2100)
    x, y = sp.vstack([x, x]), np.random.default_rng(0).normal(size=4200)
    with pytest.warns(ConvergenceWarning, match="unproved"):
        own = sumopt.solve(x, y, loss=sumopt.Loss(squared), l2=0, intercept=False)
    assert own.gap is None
    assert own.objective == pytest.approx(np.mean((y[:2100] - y[2100:]) ** 2) / 8, rel=1e-4)


def test_a_loss_without_a_minimum():
    loss = sumopt.Loss(lambda labels, scores: (-labels * scores, -labels, 0 * scores))
    own = sumopt.solve(X, Y, loss=loss, l2=1, intercept=False, tol=1e-8)
    assert own.status == "converged"
    np.testing.assert_allclose(own.coef[0], X.T @ Y / len(Y), atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="diverged|stalled"):
        assert sumopt.solve(X, Y, loss=loss, l2=1).gap == np.inf


def cauchy(labels, scores):
    r = scores - labels
    return np.log1p(r * r), 2 * r / (1 + r * r), 2 * (1 - r * r) / (1 + r * r) ** 2


@pytest.mark.parametrize(
    ("evaluate", "words"),
    [
        (cauchy, "not convex"),
        (lambda y, z: ((z - y) ** 2, z - y, np.ones_like(z)), "first derivative is wrong"),
        (lambda y, z: (*squared(y, z)[:2], np.full_like(z, 2)), "second derivative is wrong"),
        (lambda y, z: [np.where(z > 0.5, np.nan, a) for a in squared(y, z)], "not finite"),
        (lambda y, z: squared(y, z)[:2], "three arrays"),
        (lambda y, z: (squared(y, z)[0].sum(), z - y, z * 0 + 1), r"values have shape \(\)"),
        (lambda y, z: squared(y[:, None], z), "values have shape"),
    ],
)
def test_faults(evaluate, words):
    with pytest.raises(ValueError, match=words):
        sumopt.solve(X, Y, loss=sumopt.Loss(evaluate))


@pytest.mark.parametrize("solve", [sumopt.solve, sumopt.path])
def test_an_exception_in_any_call_comes_through(solve):
    calls, failing = 0, 0

    def evaluate(labels, scores):
        nonlocal calls
        if (calls := calls + 1) == failing:
            raise KeyError("mine")
        return logistic(labels, scores)

    solve(X, Y, loss=sumopt.Loss(evaluate), l1=0.01)
    for failing in range(1, min(calls, 40) + 1):
        calls = 0
        with pytest.raises(KeyError, match="mine"):
            solve(X, Y, loss=sumopt.Loss(evaluate), l1=0.01)
        assert calls == failing


def test_the_time_limit_and_ctrl_c():
    def slow(labels, scores):
        time.sleep(0.02)
        return logistic(labels, scores)

    start, endless = time.perf_counter(), {"tol": 0, "max_epochs": 10**9}
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        sumopt.path(X, Y, loss=sumopt.Loss(slow), l2=[1e-3] * 100, max_seconds=0.2, **endless)
    assert time.perf_counter() - start < 1.5
    for delay in np.linspace(0.02, 0.04, 10):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            sumopt.solve(X, Y, loss=LOSS, max_seconds=10, **endless)


def test_the_manuals_probit_in_numpy_and_in_c():
    names = {"X": X, "y": Y}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    result = names["result"]
    w, margins = result.coef[0], Y * scores_of(result)
    assert result.objective == pytest.approx(result.l2 / 2 * w @ w - log_ndtr(margins).mean())
    assert result.status == "converged" and len(names["results"]) == 20
    assert np.mean((names["chances"] > 0.5) == (Y > 0)) > 0.8

    source = (
        "#include <math.h>\n#include <stdint.h>\n" + re.search(r"```c\n(.*?)```", PAGE, re.S)[1]
    )
    run("cc", "-shared", "-fPIC", "-xc", "-", "-o", "probit.so", "-lm", input=source.encode())
    compiled = sumopt.solve(X, Y, loss=sumopt.Loss(c.CDLL("./probit.so").probit), l2=result.l2)
    assert compiled.objective == pytest.approx(result.objective, rel=1e-4)


def test_a_compiled_function_gets_its_context():
    @c.CFUNCTYPE(None, c.POINTER(c.c_double), c.c_int64, *[c.POINTER(c.c_double)] * 5)
    def evaluate(context, count, *pointers):
        labels, scores, *outputs = (np.ctypeslib.as_array(p, (count,)) for p in pointers)
        for output, numbers in zip(outputs, squared(labels + context[0], scores), strict=True):
            output[:] = numbers

    class Cfunc:  # as Numba's
        ctypes = __call__ = evaluate

    shift, expected = c.c_double(7), sumopt.solve(X, Y + 7, loss="squared").objective
    for function in evaluate, Cfunc():
        own = sumopt.solve(X, Y, loss=sumopt.Loss(function, c.addressof(shift)))
        assert own.objective == pytest.approx(expected, rel=1e-4)
    with pytest.raises(TypeError, match="7 arguments"):
        sumopt.Loss(c.CFUNCTYPE(None, c.c_int)(print))
    with pytest.raises(TypeError, match="only a compiled"):
        sumopt.Loss(squared, 1)
