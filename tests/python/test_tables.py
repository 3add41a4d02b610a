"""Levels, gaps, exposures and warnings about a table's columns, through the program."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, report, sumopt
from test_mpi import TRAIN, on_ranks

FIXTURES = ROOT / "tests/fixtures"
EXACT = "--loss", "squared", "--l2", 1e-9, "--tol", 1e-12
POISSON = "--loss", "poisson", "--tol", 1e-12


def write(name, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header] * bool(header) + list(rows)) + "\n")


def fitted(*words):
    sumopt("train", *words, "-o", "model")
    return coefficients("model")


def coefficients(path):
    model = json.loads(sumopt("export", path).stdout)
    return np.r_[model["intercept"], model["coef"][0]]


def predicted(*words):
    return np.array(sumopt("predict", *words).stdout.split(), float)


# ---- Levels ----

SPELLINGS = [
    ["1", "2.5", "100000", "True", "False", "007", "7", "0"],
    ["1.0", "2.50", "1e+05", "TRUE", "false", "007", "+7", "-0.0"],
    ['"1,0"', "2.500000e+00", "100000.00", "true", "FALSE", "007", "7.", "0.0"],
]


@pytest.mark.parametrize("hashing", [(), ("--hash-bits", 16)])
@pytest.mark.parametrize("trained_on", [[0], [1], [0, 1, 2]])
def test_spellings_of_one_value_are_one_level(trained_on, hashing):
    for i, levels in enumerate(SPELLINGS):
        write(f"{i}", "zone,y", levels, range(8))
    fitted(*trained_on, "--categorical", "zone", *EXACT, *hashing)
    assert hashing or len(coefficients("model")) == 1 + 8
    for i in range(3):
        assert predicted("model", i) == pytest.approx(range(8), abs=1e-4)
        sumopt("convert", i, "--categorical", "zone", *hashing, "-o", "d.sumdata")
        assert predicted("model", "d.sumdata") == pytest.approx(range(8), abs=1e-4)


def test_codes_that_only_look_alike_stay_apart():
    codes = ["01", "1", "2E1", "20", '"1,2"', '"1,20"', '"1,000"', 2**53, f"{2**53 + 1}", "yes"]
    write("d", "code,y", codes, range(10))
    assert report("train", "d", "--categorical", "code", *EXACT)["features"] == 10


@pytest.mark.parametrize(
    "text", ["y,a\nTrue,1\nFALSE,2\nTRUE,3\n", "True 1:1\nFALSE 1:2\nTRUE 1:3"]
)
def test_true_in_any_case_is_one_class(text):
    Path("d").write_text(text)
    assert "2 classes: FALSE, TRUE" in sumopt("train", "d", "-o", "model").stderr
    Path("d").write_text(text.lower())
    assert "unknown" not in sumopt("predict", "model", "d").stderr


@pytest.mark.parametrize("name", ["format-1-spellings.model", "format-2-spellings.model"])
def test_a_stored_model_keeps_its_spellings_apart(name):
    """Each was fitted to these levels, the second with hashing."""
    levels = ["1", "1.0", "True", "TRUE", "2.50", "e\u0323\u0302", "\u212b\u0301", "\u01fa"]
    write("d", "zone", levels)
    assert predicted(FIXTURES / name, "d") == pytest.approx(range(8), abs=1e-6)


def test_a_stored_model_with_an_exposure_and_plain_forms():
    """It was fitted to rates of 2 in zone 1, and 5 in zone True."""
    write("d", "years,zone", [3, 0.5], ["1.0", "TRUE"])
    assert predicted(FIXTURES / "format-2-exposure.model", "d") == pytest.approx([6, 2.5], 1e-5)


@pytest.mark.parametrize(
    ("plans", "warning"),
    [
        (["BASIC", "GOLD"] * 3, "only in case"),
        (["new", "basic", "gold", "gold", "basic", "Gold"], "'Gold' in column 1 ('plan')"),
        (["", "NA"] * 3, "column 1 ('plan') is empty"),
        (["b", "g"] * 3, "100% of the values in column 1 ('plan')"),
        (["basic", "gold", "gold", "", "basic", "new"], ""),
    ],
)
def test_prediction_warns_of_a_lost_column(plans, warning):
    write("d", "age,plan,y", range(6), ["basic", "gold"] * 3, [0, 1] * 3)
    fitted("d")
    write("new", "plan,age", plans, range(6))
    said = sumopt("predict", "model", "new", "-q").stderr
    assert warning in said
    assert bool(said) == bool(warning)
    sumopt("convert", "new", "--label", "age", "-o", "new.sumdata")
    if "empty" not in warning:
        fitted("d", "--ignore", "age")
        said = sumopt("predict", "model", "new.sumdata", "-q").stderr
        assert warning in said
        assert bool(said) == bool(warning)


@pytest.mark.parametrize("rows", [20, 30000])
def test_hashing_warns_of_cells_that_never_repeat(rows):
    notes = [f"this is note {i}" for i in range(rows)]
    write("d", "note,pair,y", notes, [f"p{i // 2}" for i in range(rows)], np.arange(rows) % 2)
    said = sumopt("convert", "d", "--hash-bits", 8, "-q", "-o", "d.sumdata").stderr
    assert "('note') has about" in said
    assert "pair" not in said


@pytest.mark.parametrize(
    "text",
    [
        "A\tB   N\n1\t\t2.5\t3\n2\t\t1.5\t4\n3\t\t0.5\t1\n4   1.0\t\t2\n",
        "A\tB   N\n1\t2.5 3\n2\t1.5 4\n3\t0.5 1\n4\t1.0 2\n",
        "A B N\n1\t2.5\t3\n2\t1.5\t4\n3\t0.5\t1\n4\t1.0\t2\n",
        "Three word title\nA\tB\tN\n1\t2.5\t3\n2\t1.5\t4\n3\t0.5\t1\n4\t1.0\t2\n",
    ],
)
def test_tabs_and_spaces_line_columns_up(text):
    write("plain", "A,B,N", [1, 2, 3, 4], [2.5, 1.5, 0.5, 1], [3, 4, 1, 2])
    Path("d").write_text(text)
    assert list(fitted("d", "--label", "N", *EXACT)) == list(
        fitted("plain", "--label", "N", *EXACT)
    )


# ---- Exposures ----


@pytest.fixture
def claims():
    random = np.random.default_rng(0)
    x, years = random.normal(size=60).round(2), random.uniform(0.1, 900, 60).round(1)
    y = random.poisson(years * np.exp(x - 3))
    write("with", "x,years,y", x, years, y)
    write("without", "x,y", x, y)
    np.savetxt("exposures", years)
    np.savetxt("offsets", np.log(years))
    np.save("x.npy", x)
    np.save("y.npy", y)
    return x, years


def test_an_exposure_is_the_exponential_of_an_offset(claims):
    x, years = claims
    right = fitted("without", "--offset", "offsets", *POISSON)
    means = pytest.approx(years * np.exp(right[0] + right[1] * x), 1e-6)
    sumopt("convert", "with", "--exposure", "years", "-o", "d.sumdata")
    for words in (
        "without --exposure exposures",
        "x.npy --labels y.npy --exposure exposures",
        "d.sumdata",
        "with --exposure years",
    ):
        assert fitted(*words.split(), *POISSON) == pytest.approx(right, 1e-6)
        assert predicted("model", *words.split()) == means
        on_ranks(2, *TRAIN, *words.split(), *POISSON, "-o", "shared")
        assert coefficients("shared") == pytest.approx(right, 1e-4)
    assert json.loads(sumopt("export", "model").stdout)["exposure_column"] == "years"
    assert predicted("model", "with") == means
    write("logs", "x,log", x, np.log(years))
    assert predicted("model", "logs", "--offset", "log") == means
    assert "--exposure" in sumopt("predict", "model", "without", status=2).stderr
    scores = [
        report("cv", *words.split(), "--points", 2, "--loss", "poisson")["points"][1]["score"]
        for words in ("with --exposure years", "without --offset offsets")
    ]
    assert scores[0] == pytest.approx(scores[1], 1e-6)


@pytest.mark.parametrize(
    ("flag", "cell"),
    [("exposure", cell) for cell in ("0", "-2", "NA", "inf")]
    + [("offset", cell) for cell in ("-inf", "-Inf", "NA")],
)
def test_a_bad_exposure_or_offset_is_named_with_its_row(flag, cell):
    write("d", "x,t,y", [1, 2, 3], [1, cell, 2], [0, 1, 2])
    write("numbers", "", [1, cell, 2])
    column = sumopt("train", "d", f"--{flag}", "t", *POISSON, status=1).stderr
    file = sumopt("train", "d", "--ignore", "t", f"--{flag}", "numbers", status=1).stderr
    assert f"d:3: column 2 ('t'): the {flag} must be" in column
    assert "numbers:2:" in file or "numbers: value number 2" in file
    assert flag in file
    assert "--categorical" not in column + file
    assert "label" not in column + file


def test_an_exposure_is_never_passed_over(claims):
    both = "--offset", "offsets", "--exposure", "years"
    assert "--offset or --exposure" in sumopt("train", "with", *both, status=2).stderr
    sumopt("convert", "with", "-o", "d.sumdata")
    for words in ("d.sumdata", "x.npy --labels y.npy", "without"):
        said = sumopt("train", *words.split(), "--exposure", "years", status=1).stderr
        assert "no column 'years'" in said


# ---- Gaps ----


def test_rows_without_a_label_are_counted_or_dropped():
    """On enough rows for several pieces. Those without a label have other gaps and levels too."""
    random = np.random.default_rng(0)
    rows = 90000
    x, y, w, o = random.uniform(size=(4, rows)).round(3)
    has_label = random.random(rows) > 0.01
    has_label[:3] = True, False, False
    kind = np.where(has_label, np.where(y > 0.5, "a", "b"), "other")
    cells = np.where(random.random(rows) < 0.1, "", x.astype(str))
    write("d", "x,kind,y", cells, kind, np.where(has_label, y.astype(str), "NA"))
    write("whole", "x,kind,y,w,o", *(c[has_label] for c in (cells, kind, y, w, o)))
    np.savetxt("weights", w)
    np.savetxt("offsets", o)
    count = f"{rows - has_label.sum()} of {rows} rows"
    said = sumopt("train", "d", "--ignore", "x", status=1).stderr
    assert f"d:3: column 3 ('y'): the label is missing in {count}" in said
    assert count in on_ranks(2, *TRAIN, "d", "--ignore", "x", status=1).stderr

    options = "--missing", "mean", "--loss", "squared", "--l2", 1e-3, "--tol", 1e-12
    right = fitted("whole", "--weights", "w", "--offset", "o", *options)
    words = "d", "--weights", "weights", "--offset", "offsets", *options
    assert f"dropped {count}" in sumopt("train", *words, "-o", "model").stderr
    assert coefficients("model") == pytest.approx(right, abs=1e-8)
    assert f"dropped {count}" in on_ranks(3, *TRAIN, *words, "-o", "shared").stderr
    assert coefficients("shared") == pytest.approx(right, abs=1e-5)
    assert len(predicted("model", "d", "--offset", "offsets")) == rows


def test_a_matrix_loses_its_unlabelled_rows():
    x, y, w = np.random.default_rng(0).uniform(size=(3, 20))
    y[[4, 19]] = np.nan
    keep = ~np.isnan(y)
    write("whole", "x,y,w", x[keep], y[keep], w[keep])
    for name, values in zip("xyw", (x, y, w), strict=True):
        np.save(name, values)
    words = "x.npy", "--labels", "y.npy", "--weights", "w.npy", *EXACT
    assert "2 of 20 rows, first in row 4" in sumopt("train", *words, status=1).stderr
    right = fitted("whole", "--weights", "w", *EXACT)
    assert fitted(*words, "--missing", "zero") == pytest.approx(right)


@pytest.mark.parametrize("missing", ["mean", "zero"])
@pytest.mark.parametrize("ignored", [[], ["t"]])
def test_a_weight_counts_in_the_means_as_repeated_rows_do(ignored, missing):
    x, t = np.array(["1", "0", "", "4", "1e100", "7"]), np.array(list("ababab"))
    y, w = np.array([2, 4, 5, 8, 0, 3]), np.array([1, 3, 2, 1, 0, 2])
    write("d", "x,t,y,w", x, t, y, w)
    write("weights", "", w)
    write("repeated", "x,t,y,w", *(np.repeat(c, w) for c in (x, t, y, w)))
    write("new", "x,t", ["", 19 / 7], "aa")
    options = "--missing", missing, "--ignore", ",".join([*ignored, "w"]), "--loss", "squared"
    options += "--l2", 0.1, "--tol", 1e-13
    right = fitted("repeated", *options)
    for weights in ("w", "weights"):
        assert fitted("d", "--weights", weights, *options) == pytest.approx(right, abs=1e-5)
        gap, mean = predicted("model", "new", "--missing", "mean")
        assert gap == pytest.approx(mean, 1e-12)
