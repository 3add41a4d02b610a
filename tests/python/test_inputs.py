"""What Python hands to the library: gaps, large labels, and compressed or multi-label files."""

import bz2
import gzip
import lzma
import os
import sys
from pathlib import Path
from threading import Thread

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sumopt
from conftest import make_data, run, write_libsvm
from sklearn import config_context

X, Y = make_data(2, rows=20, features=3)


def with_gap(values, kind):
    """The same values, with a gap in row 1."""
    frame = pd.DataFrame if values.ndim == 2 else pd.Series
    if kind == "masked":
        gapped, gap = np.ma.array(values, copy=True), np.ma.masked
    elif "date" in kind:
        gapped, gap = values.astype(int).astype("datetime64[D]"), np.datetime64("NaT")
    else:
        gapped, gap = values.astype(object), pd.NaT if kind == "NaT" else pd.NA
    gapped[1] = gap
    forms = {"list": np.ndarray.tolist, "date frame": frame}
    return (
        frame(gapped).astype("Float64")
        if kind == "nullable"
        else forms.get(kind, np.asanyarray)(gapped)
    )


@pytest.mark.parametrize("kind", ["masked", "date", "date frame", "NA", "NaT", "list", "nullable"])
@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "offset"])
def test_gaps_are_refused(name, kind):
    given = {"X": X, "y": Y, "sample_weight": Y, "offset": Y}
    given[name] = with_gap(given[name], kind)
    attempts = [
        lambda: sumopt.solve(**given),
        lambda: sumopt.path(**given, loss="squared"),
        lambda: sumopt.save_sumdata("data", **given),
        lambda: sumopt.PoissonRegressor().fit(**given),
    ]
    if name == "X":
        attempts.append(lambda: sumopt.LogisticRegression().fit(X, Y).predict_proba(given["X"]))
    for attempt in attempts:
        with pytest.raises(ValueError, match=rf"Input {name} contains .* at \[1"):
            attempt()


def test_values_that_are_no_numbers_are_refused():
    for given, cause in (
        ({"y": ["a", np.nan] * 10}, "y contains NaN"),
        ({"y": Y + 1j}, "y must hold real numbers"),
        ({"y": Y, "sample_weight": [{}] * 20}, "sample_weight must hold numbers"),
        ({"y": Y, "lower": [0, pd.NA, 0]}, "lower contains"),
        ({"y": Y, "l1": 0.1, "groups": [0, np.nan, 0]}, "groups contains"),
    ):
        with pytest.raises(ValueError, match=cause):
            sumopt.solve(X, **given)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64, object])
def test_labels_that_would_merge_are_refused(dtype):
    labels = (2**53 + np.arange(20) % 3).astype(dtype)
    with pytest.raises(ValueError, match=r"9007199254740993 is beyond 2\^53"):
        sumopt.solve(X, labels)
    assert list(sumopt.solve(X, labels - 2).classes) == [2**53 - 2, 2**53 - 1, 2**53]
    if dtype is not object:
        assert list(sumopt.LinearSVC().fit(X, labels).classes_) == list(labels[:3])


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module):
    x, y = make_data(3, rows=3000)
    text = write_libsvm(Path("plain"), x, y).read_bytes()
    Path("packed").write_bytes(packed := module.compress(text[:999]) + module.compress(text[999:]))
    loaded, labels = sumopt.load_svmlight("packed")
    np.testing.assert_array_equal(loaded.toarray(), x)
    np.testing.assert_array_equal(labels, y)
    Path("cut").write_bytes(packed[:-200])
    with pytest.raises(OSError, match=r"cut: cannot read: .*ended before"):
        sumopt.load_svmlight("cut")
    os.mkfifo("pipe")
    for content in packed, text:
        (writer := Thread(target=Path("pipe").write_bytes, args=(content,))).start()
        np.testing.assert_array_equal(sumopt.load_svmlight("pipe")[0].toarray(), x)
        writer.join()


def test_multi_label_files():
    Path("data").write_text("0,1 1:1\n1,0 2:1\n")
    x, y = sumopt.load_svmlight("data", multilabel=True)
    assert [sorted(row) for row in y] == [[0, 1], [0, 1]]
    Path("data").write_text("BZh,b 1:1\nb 2:1\n 3:1\nc 1:-1\n")
    x, y = sumopt.load_svmlight("data", multilabel=True)
    assert y == [("BZh", "b"), ("b",), (), ("c",)]
    result = sumopt.solve(x, y)
    marked = sumopt.solve(x, [[1, 1, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]])
    np.testing.assert_array_equal(result.coef.toarray(), marked.coef.toarray())
    sumopt.save_model(result, "model")
    for model in result, sumopt.load_model("model"):
        assert list(model.classes) == ["BZh", "b", "c"]
        assert list(model.predict_top(x[[1, 3]], 1)[0][:, 0]) == ["b", "c"]


def test_arrays_outlive_an_exit_handler():
    x, y = make_data(2, rows=20000)
    sumopt.save_sumdata("mapped", x, y)
    write_libsvm("text", x, y)
    script = (
        "import atexit; atexit.register(lambda: print(a.sum(), b.sum())); import sumopt;"
        "a, b = sumopt.load_svmlight('text')[0], sumopt.load_sumdata('mapped').X"
    )
    np.testing.assert_allclose(
        np.float64(run(sys.executable, "-c", script).stdout.split()), x.sum()
    )


@pytest.mark.parametrize(("name", "kind"), [("sparray", sp.csr_array), ("spmatrix", sp.csr_matrix)])
def test_sparse_results_follow_scikit_learns_interface(name, kind):
    sumopt.save_sumdata("mapped", sp.csr_array(X), Y)
    with config_context(sparse_interface=name):
        results = (
            sumopt.Lasso().fit(X, Y).sparse_coef_,
            sumopt.LinearSVC().fit(X, Y).sparsify().coef_,
            sumopt.solve(X, X > 0).coef,
            sumopt.load_svmlight(write_libsvm("text", X, Y))[0],
            sumopt.load_sumdata("mapped").X,
        )
    assert {type(result) for result in results} == {kind}
