"""sumopt.minimize, with plain and compiled terms."""

import ctypes
import re
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ROOT

RNG = np.random.default_rng(0)
A = sp.random_array((300, 40), density=0.1, format="csr", rng=RNG)
B = RNG.standard_normal(300)
L2 = 0.01
BEST = np.linalg.solve((A.T @ A).toarray() / 300 + L2 * np.eye(40), A.T @ B / 300)

SOURCE = """
#include <stdint.h>
struct data { const int32_t *offsets; const double *a, *b; };
double term(const struct data *d, int64_t i, const double *x, double *gradient) {
    const double *a = d->a + d->offsets[i];
    const int count = d->offsets[i + 1] - d->offsets[i];
    double r = -d->b[i];
    for (int k = 0; k < count; k++) r += a[k] * x[k];
    for (int k = 0; k < count; k++) gradient[k] = r * a[k];
    return r * r / 2;
}
"""


def objective(w):
    return ((A @ w - B) ** 2).mean() / 2 + L2 / 2 * w @ w


def squared(matrix, i, x, gradient):
    a = matrix.data[matrix.indptr[i] : matrix.indptr[i + 1]]
    gradient[:] = (a @ x - B[i]) * a
    return (a @ x - B[i]) ** 2 / 2


def assert_optimal(result):
    assert result.status == "converged"
    assert result.objective == pytest.approx(objective(result.x), rel=1e-12)
    assert result.objective - objective(BEST) <= result.gap + 1e-15 <= 1e-8 * result.objective


def test_a_plain_function_of_sparse_terms_leaves_the_start_alone():
    start = np.ones(40)
    assert_optimal(sumopt.minimize(squared, start, support=A, context=A, l2=L2, tol=1e-8))
    assert (start == 1).all()


def test_without_a_support_a_term_gets_every_coordinate():
    def term(dense, i, x, gradient):
        gradient[:] = (dense[i] @ x - B[i]) * dense[i]
        return (dense[i] @ x - B[i]) ** 2 / 2

    assert_optimal(
        sumopt.minimize(term, np.zeros(40), terms=300, context=A.toarray(), l2=L2, tol=1e-8)
    )


def test_a_prox_serves_the_proximal_methods():
    def prox(matrix, i, step, x):
        a = matrix.data[matrix.indptr[i] : matrix.indptr[i + 1]]
        x -= step * (a @ x - B[i]) / (1 + step * a @ a) * a

    settings = {"support": A, "context": A, "l2": L2, "tol": 1e-8, "method": "point-saga"}
    assert_optimal(sumopt.minimize(squared, np.zeros(40), prox=prox, **settings))


@pytest.mark.parametrize(
    ("method", "mode"), [("auto", "auto"), ("saga", "lockfree"), ("svrg", "minibatch")]
)
def test_a_compiled_term_runs_on_threads(tmp_path, method, mode):
    library = tmp_path / "term.so"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=SOURCE, text=True, check=True)
    arrays = A.indptr.astype(np.int32), A.data, B
    data = (ctypes.c_void_p * 3)(*(array.ctypes.data for array in arrays))
    settings = {"method": method, "mode": mode, "threads": 2, "l2": L2, "tol": 1e-8}
    term = ctypes.CDLL(library).term
    result = sumopt.minimize(
        term, np.zeros(40), support=A, context=ctypes.addressof(data), **settings
    )
    assert_optimal(result)
    assert mode == "auto" or result.threads == 2


@pytest.mark.parametrize("calls", [1, 5000])
def test_an_exception_in_a_term_is_raised_and_ends_the_calls(calls):
    seen = []

    def term(*arguments):
        seen.append(None)
        if len(seen) == calls:
            raise KeyError("mine")
        return squared(*arguments)

    with pytest.raises(KeyError, match="mine"):
        sumopt.minimize(term, np.zeros(40), support=A, context=A, l2=L2, tol=0, max_epochs=10**6)
    assert len(seen) == calls


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "give support"),
        ({"support": A[:, :39]}, "w0 has 40"),
        ({"support": A, "terms": 7}, "terms is 7"),
        ({"support": A, "method": "sdca"}, "cannot take"),
    ],
)
def test_refusals_name_the_cause(settings, words):
    with pytest.raises(ValueError, match=words):
        sumopt.minimize(squared, np.zeros(40), context=A, **settings)


def test_the_manuals_ranking_and_completion(tmp_path, monkeypatch):
    section = (ROOT / "docs/own-sums.md").read_text().split("## Sparse terms")[1]
    (source, *programs) = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "terms.c").write_text(source)
    subprocess.run(re.search(r"`(cc .*?)`", section)[1].split(), check=True)
    random = np.random.default_rng(1)
    truth, pairs = A @ random.standard_normal(40), random.integers(300, size=(2, 3000))
    worse, better = np.take_along_axis(pairs, truth[pairs].argsort(axis=0), axis=0)
    users, films = random.integers(60, size=3000), random.integers(40, size=3000)
    full = random.standard_normal((60, 4)) @ random.standard_normal((4, 40))
    names = {"X": A, "better": better, "worse": worse, "users": users, "films": films}
    names["ratings"] = full[users, films]
    exec("".join(programs), names)

    ranker, margins = names["ranker"], names["scores"][better] - names["scores"][worse]
    slope = -(A[better] - A[worse]).T @ (1 / (1 + np.exp(margins))) / 3000 + 1e-4 * ranker.x
    assert ranker.status == "converged" and (margins >= 0).mean() > 0.95
    assert slope @ slope / 2e-4 <= 1.01e-4 * ranker.objective
    factors = names["factors"]
    assert names["fit"].status == "unproved" and names["fit"].gap is None
    assert np.abs(factors[:60] @ factors[60:].T - full).mean() < 0.02
