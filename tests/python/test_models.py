"""The program's offsets, weights, bounds, groups and regression losses, against SciPy's optima."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import make_data, report, sumopt, write_libsvm
from scipy.optimize import linprog, lsq_linear, minimize

TIGHT = "--tol", 1e-11
LOSSES = {
    "poisson": lambda y, z: y * np.log(np.maximum(y, 1e-300)) - y * z - y + np.exp(z),
    "gamma": lambda y, z: z - np.log(y) + y * np.exp(-z) - 1,
    "tweedie --power 1.25": lambda y, z: (
        y**0.75 / (-0.25 * 0.75) + y * np.exp(-0.25 * z) / 0.25 + np.exp(0.75 * z) / 0.75
    ),
    "huber --delta 0.5": lambda y, z: np.where(
        abs(y - z) < 0.5, (y - z) ** 2 / 2, 0.5 * (abs(y - z) - 0.25)
    ),
}


def exported(model="model"):
    return json.loads(sumopt("export", model).stdout)


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


@pytest.fixture
def claims():
    """A table with an offset and a weight among its features, and the same as separate files."""
    random = np.random.default_rng(0)
    x, offset = random.normal(size=(80, 3)), random.normal(0, 0.5, 80)
    y = random.gamma(3, np.exp(x @ [0.5, -0.3, 0] + offset) / 3)
    weights = random.integers(0, 4, 80)
    table = np.c_[x[:, 0], offset, x[:, 1:], weights, y]
    np.savetxt("data.csv", table, delimiter=",", header="a,time,b,c,n,y", comments="")
    np.savetxt("plain.csv", np.c_[x, y], delimiter=",", header="a,b,c,y", comments="")
    np.savetxt("offsets", offset)
    np.save("weights.npy", weights)
    return x, y, offset, weights


@pytest.mark.parametrize("loss", LOSSES)
def test_offsets_and_weights(claims, loss):
    x, y, offset, weights = claims

    def mean_loss(v):
        return np.average(LOSSES[loss](y, x @ v[:-1] + v[-1] + offset), weights=weights)

    best = minimize(lambda v: mean_loss(v) + 0.05 * v[:-1] @ v[:-1], np.zeros(4), tol=1e-10)
    common = "--loss", *loss.split(), "--l2", 0.1, *TIGHT, "-o", "model"
    files = "--offset", "offsets", "--weights", "weights.npy"
    for data in ("plain.csv", *files), ("data.csv", "--offset", "time", "--weights", 5):
        r = report("train", *data, *common)
        assert (r["features"], r["objective"]) == (3, pytest.approx(best.fun, 1e-9))
    model = exported()
    found = np.r_[model["coef"][0], model["intercept"]]
    np.testing.assert_allclose(found, best.x, atol=1e-4)

    z, is_log = x @ found[:-1] + found[-1] + offset, "huber" not in loss
    for data in ("plain.csv", *files), ("data.csv", "--weights", "n"):
        result = sumopt("predict", "model", *data)
        np.testing.assert_allclose(np.float64(result.stdout.split()), np.exp(z) if is_log else z)
        metric = (
            f"deviance {2 * mean_loss(found):.6g}" if is_log else f"loss {mean_loss(found):.6g}"
        )
        assert metric in result.stderr


def test_prediction_needs_the_offset(claims):
    offset = claims[2]
    sumopt("train", "data.csv", "--loss", "poisson", "--offset", "time", "--ignore", "n", "-o", "m")
    assert "trained with an offset" in sumopt("predict", "m", "plain.csv", status=2).stderr
    assert "log link" in sumopt("export", "m", "--format", "liblinear", status=1).stderr
    assert exported("m")["needs_offset"]

    def scores(*words):
        return np.float64(sumopt("predict", "m", *words, "--scores").stdout.split())

    whole = scores("data.csv")
    np.testing.assert_allclose(whole - scores("data.csv", "--no-offset"), offset, atol=1e-12)
    np.savetxt("bare.csv", np.c_[claims[0], offset], delimiter=",")
    np.testing.assert_array_equal(scores("bare.csv", "--offset", 4), whole)
    for count in 79, 81:
        np.savetxt("wrong", np.zeros(count))
        failure = sumopt("predict", "m", "plain.csv", "--offset", "wrong", "-o", "out", status=1)
        assert f"{count} values" in failure.stderr
        assert not Path("out").exists()


def test_quantile_against_a_linear_program(claims):
    x, y, *_ = claims
    costs = np.r_[[0.01] * 6, 0, 0, [0.8 / 80] * 80, [0.2 / 80] * 80]
    ones = np.ones((80, 1))
    best = linprog(costs, A_eq=np.c_[x, -x, ones, -ones, np.eye(80), -np.eye(80)], b_eq=y)
    loss = "--loss", "quantile", "--quantile", 0.8
    r = report("train", "plain.csv", *loss, "--l1", 0.01, "--tol", 1e-8, "-o", "model")
    assert r["objective"] == pytest.approx(best.fun, 1e-7)
    result = sumopt("predict", "model", "plain.csv")
    residuals = y - np.float64(result.stdout.split())
    assert f"loss {np.maximum(0.8 * residuals, -0.2 * residuals).mean():.6g}" in result.stderr
    assert exported()["quantile"] == 0.8
    assert report("cv", "plain.csv", *loss, "--points", 2)["metric"] == "loss"


def test_bounds(claims):
    x, y, *_ = claims
    Path("lower").write_text("-inf\n-0.1\n0.2\n")
    np.save("upper.npy", [0.3, np.inf, np.inf])
    for words, low, high in (
        (("--lower", -0.2, "--upper", 0.25), [-0.2] * 3, [0.25] * 3),
        (("--lower", "lower", "--upper", "upper.npy"), [-np.inf, -0.1, 0.2], [0.3, np.inf, np.inf]),
    ):
        best = lsq_linear(np.c_[x, np.ones(80)], y, ([*low, -np.inf], [*high, np.inf]), "bvls")
        r = report("train", "plain.csv", "--loss", "squared", "--l2", 0, *words, *TIGHT)
        assert r["objective"] == pytest.approx(best.cost / 80, 1e-9)


def test_groups():
    random = np.random.default_rng(0)
    levels, number = random.integers(0, 3, (90, 2)), random.normal(size=90)
    y = levels[:, 0] + number + random.normal(0, 0.1, 90)
    lines = (f"u{a},{b},v{c},{d}\n" for (a, c), b, d in zip(levels, number, y, strict=True))
    Path("data.csv").write_text("u,x,v,y\n" + "".join(lines))
    Path("names").write_text("u\nu\nu\nx\nv\nv\nv\n")
    x = np.c_[np.eye(3)[levels[:, 0]], number, np.eye(3)[levels[:, 1]]]
    x, y, w, groups = x - x.mean(axis=0), y - y.mean(), np.zeros(7), ([0, 1, 2], [3], [4, 5, 6])
    for _ in range(500):  # proximal gradient
        w -= 0.5 * x.T @ (x @ w - y) / 90
        for g in groups:
            w[g] *= max(0, 1 - 0.5 * 0.1 * len(g) ** 0.5 / np.linalg.norm(w[g]))
    for spec in "columns", "names":
        words = "--loss", "squared", "--l1", 0.1, "--groups", spec, *TIGHT
        sumopt("train", "data.csv", *words, "-o", "model")
        coef = exported()["coef"][0]
        np.testing.assert_allclose(coef, w, atol=1e-5)
        assert coef[4:] == [0, 0, 0]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("bad.csv --loss gamma --ignore w,o", 1, "row 1 (from 0): this loss needs a label above 0"),
        (
            "bad.csv --weights w --ignore o",
            1,
            "bad.csv:3: column 2 ('w'): the weight must be at least 0",
        ),
        ("bad.csv --offset o --missing zero", 1, ":2: column 3 ('o'): the offset must be a number"),
        ("bad.csv --offset y", 2, "cannot be the label and the offset"),
        ("bad.csv --weights absent", 1, "absent: cannot open: No such file; and bad.csv"),
        ("bad.csv --multilabel", 2, "only LIBSVM"),
        ("data.svm --offset absent", 1, "absent: cannot open"),
        ("data.svm --power 1.2", 2, "--power belongs to --loss tweedie"),
        ("data.svm --loss tweedie --power 2", 2, "between 1 and 2"),
        ("data.svm --lower 2 --upper 1", 2, "no weight is between"),
        ("data.svm --lower bad.csv", 1, "is not a number, inf or -inf"),
        ("data.svm --l1 1 --groups columns", 2, "needs a table"),
        ("data.svm --groups columns", 2, "give --l1"),
        ("data.svm --multilabel --loss multinomial", 2, "takes one label for each row"),
        ("data.svm --multilabel --class-weight balanced", 2, "class weights need one class"),
    ],
)
def test_refusals(words, status, cause):
    Path("bad.csv").write_text("x,w,o,y\n1,1,,2\n2,-1,0,0\n")
    Path("data.svm").write_text("1 1:1\n2 2:1\n")
    assert cause in sumopt("train", *words.split(), status=status).stderr


def test_pictures(claims):
    common = "data.csv", "--loss", "poisson", "--offset", "time", "--points", 4
    assert not sumopt("path", *common, "--weights", "n", "--l1", 1, "-o", "out", "-q").stderr
    for point, row in enumerate(read_csv("out/path.csv"), 1):
        assert [float(row[name]) for name in "abc"] == exported(f"out/00{point}.model")["coef"][0]
    assert {"l1", "weight", "a"} <= set(svg_text("out/path.svg").split())

    result = sumopt("cv", *common, "--ignore", "n", "--folds", 3, "--plot", "out", "--json", "-q")
    assert not result.stderr
    for point, row in zip(json.loads(result.stdout)["points"], read_csv("out/cv.csv"), strict=True):
        folds = [float(row[f"fold {k}"]) for k in (1, 2, 3)]
        assert point["score"] == float(row["deviance"]) == pytest.approx(np.mean(folds))
        assert point["deviation"] == pytest.approx(np.std(folds, ddof=1))
    assert {"l2", "deviance", "best"} <= set(svg_text("out/cv.svg").split())

    write_libsvm("three.svm", *make_data(3, rows=30))
    for words in ("path", "--l1", 1, "-o", "one"), ("cv", "--l2", 0, "--plot", "one"):
        assert "gnuplot" not in sumopt(words[0], "three.svm", *words[1:], "--points", 1).stderr
