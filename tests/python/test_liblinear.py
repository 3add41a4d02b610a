"""Debian's own LIBLINEAR programs, on the real library and on the replacement."""

import ctypes
import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
from conftest import BUILD, make_data, run, sumopt, write_libsvm
from sklearn.svm import OneClassSVM

OURS = {"LD_LIBRARY_PATH": str(BUILD / "src/compat")}
CLASSIFIERS, REGRESSORS = range(8), (11, 12, 13)
WEIGHTS = {1: 2.0, 2: 0.5}


def read_model(path):
    head, weights = Path(path).read_text().split("\nw\n")
    fields = {line.split()[0]: line.split()[1:] for line in head.splitlines()}
    return fields, np.loadtxt(weights.splitlines(), ndmin=2)


def objective(path, solver, x, y, cost):
    fields, w = read_model(path)
    z = (np.c_[x, np.full(len(x), float(fields["bias"][0]))] if len(w) > x.shape[1] else x) @ w
    penalty = np.abs(w).sum() if solver in (5, 6) else (w**2).sum() / 2
    if solver in REGRESSORS:
        return (
            penalty + cost * (np.maximum(0, abs(z[:, 0] - y) - 0.1) ** (1 + (solver != 13))).sum()
        )
    labels = np.array(fields["label"], float)
    is_own = y[:, None] == labels[: w.shape[1]]
    row_weights = np.array([WEIGHTS.get(label, 1) for label in y])[:, None]
    if solver == 4:
        return penalty + cost * row_weights[:, 0] @ ((z + ~is_own).max(axis=1) - z[is_own])
    margins = np.where(is_own, z, -z)
    hinge = np.maximum(0, 1 - margins)
    losses = np.logaddexp(0, -margins) if solver in (0, 6, 7) else hinge ** (1 + (solver != 3))
    return penalty + cost * (np.where(is_own | (len(labels) == 2), row_weights, 1) * losses).sum()


CASES = [(s, k) for s in CLASSIFIERS for k in (2, 4)] + [(s, 0) for s in REGRESSORS]


@pytest.mark.parametrize(("solver", "classes"), CASES)
def test_no_worse_than_the_real_library(solver, classes):
    x, y = make_data(classes, seed=solver)
    write_libsvm("data", x, y)
    flags = ["-s", solver, "-c", 0.5, "-B", 2, *(["-w1", 2, "-w2", 0.5] if classes else []), "data"]
    run("liblinear-train", *flags, "real")
    run("liblinear-train", "-e", 1e-6, *flags, "exact")
    assert "sumopt converged" in run("liblinear-train", *flags, "ours", env=OURS).stdout
    sumopt("liblinear-train", *flags, "program")
    real, exact, ours, program = (
        objective(m, solver, x, y, 0.5) for m in ("real", "exact", "ours", "program")
    )
    assert max(ours, program) <= real * (1 + 1e-12)
    assert ours == pytest.approx(exact, 1e-3)
    assert read_model("ours")[0] == read_model("real")[0]

    for model in ("real", "ours"):
        flags = ["-b", int(solver in (0, 6, 7)), "data", model]
        expected = run("liblinear-predict", *flags, "expected").stdout
        assert run("liblinear-predict", *flags, "swapped", env=OURS).stdout == expected
        assert sumopt("liblinear-predict", *flags, "own").stdout == expected
        assert (
            Path("swapped").read_text() == Path("own").read_text() == Path("expected").read_text()
        )
        labels = np.loadtxt("expected", skiprows=flags[1], usecols=0)
        np.testing.assert_allclose(
            np.array(sumopt("predict", model, "data").stdout.split(), float), labels
        )


@pytest.mark.parametrize(
    ("loss", "classes"), [("logistic", 2), ("hinge", 3), ("crammer-singer", 2), ("squared", 0)]
)
def test_export(loss, classes):
    write_libsvm("data", *make_data(classes))
    sumopt("train", "data", "--loss", loss, "-o", "model")
    Path("theirs").write_text(sumopt("export", "model", "--format", "liblinear").stdout)
    run("liblinear-predict", "data", "theirs", "expected")
    sumopt("predict", "model", "data", "-o", "own")
    np.testing.assert_allclose(np.loadtxt("own"), np.loadtxt("expected"), atol=1e-12)


def test_a_model_without_a_liblinear_form(binary):
    sumopt("train", "data.svm", "--loss", "multinomial", "-o", "model")
    assert "no multinomial" in sumopt("export", "model", "--format", "liblinear", status=1).stderr


def test_label_order_and_a_single_class():
    for text, labels in (
        ("-1 1:1\n1 1:-1\n", "1 -1"),
        ("5 1:1\n3 1:-1\n", "5 3"),
        ("7 1:1\n", "7"),
    ):
        Path("data").write_text(text)
        run("liblinear-train", "-q", "-e", 1e-6, "data", "real")
        assert run("liblinear-train", "-q", "data", "ours", env=OURS).stdout == ""
        assert read_model("ours")[0]["label"] == labels.split()
        np.testing.assert_allclose(read_model("ours")[1], read_model("real")[1], rtol=1e-4)


@pytest.mark.parametrize("flags", ["-s 0 -e 1e-7 -v 4", "-s 2 -e 1e-7 -C"])
def test_cross_validation_has_the_same_folds(binary, flags):
    words = *flags.split(), "data.svm"
    results = (
        run("liblinear-train", *words),
        run("liblinear-train", *words, env=OURS),
        sumopt("liblinear-train", *words),
    )
    assert len({result.stdout.splitlines()[-1] for result in results}) == 1


def test_free_bias():
    x, y = make_data(0)
    write_libsvm("data", x, y + 50)
    sumopt("liblinear-train", "-s", 11, "-p", 0, "-c", 0.01, "-B", 1, "-R", "data", "model")
    design, penalty = np.c_[x, np.ones(len(x))], np.diag([50.0] * x.shape[1] + [0])
    exact = np.linalg.solve(design.T @ design + penalty, design.T @ (y + 50))
    np.testing.assert_allclose(read_model("model")[1][:, 0], exact, atol=1e-5)


def test_one_class():
    x = abs(make_data(2)[0]) + 0.1
    sumopt(
        "liblinear-train", "-s", 21, "-n", 0.3, write_libsvm("data", x, np.ones(len(x))), "model"
    )
    (fields, w), exact = read_model("model"), OneClassSVM(kernel="linear", nu=0.3, tol=1e-9).fit(x)
    np.testing.assert_allclose(w[:, 0], exact.coef_[0], rtol=1e-3)
    assert float(fields["rho"][0]) == pytest.approx(exact.offset_[0], 1e-3)


def test_bad_input_gets_liblinears_kind_of_answer(binary):
    assert "C <= 0" in run("liblinear-train", "-c", 0, "data.svm", env=OURS, status=1).stderr
    assert "unknown solver" in sumopt("liblinear-train", "-s", 9, "data.svm", status=1).stderr
    head = "solver_type L2R_LR\nnr_class 2\nlabel 1 2\nnr_feature {}\nbias -1\nw\n1\n"
    for version, soname in ((230, 4), (250, 6)):
        library = ctypes.CDLL(str(BUILD / f"src/compat/liblinear.so.{soname}"))
        library.load_model.restype = ctypes.c_void_p
        assert ctypes.c_int.in_dll(library, "liblinear_version").value == version
        for features in (1, 2, -5, 2000000000):
            Path("model").write_text(head.format(features))
            assert bool(library.load_model(b"model")) == (features == 1)


class Node(ctypes.Structure):
    _fields_ = (("index", ctypes.c_int), ("value", ctypes.c_double))


def test_nodes_in_any_order():
    library = ctypes.CDLL(str(BUILD / "src/compat/liblinear.so.4"))
    library.train.restype, library.get_decfun_coef.restype = ctypes.c_void_p, ctypes.c_double
    labels = (ctypes.c_double * 2)(1, -1)

    def weights(*first_row):
        rows = (Node * 4)(*first_row, (-1, 0)), (Node * 2)((2, 1), (-1, 0))
        pointers = (ctypes.c_void_p * 2)(*map(ctypes.addressof, rows))
        problem = struct.pack("iiPPd", 2, 2, *map(ctypes.addressof, (labels, pointers)), -1)
        model = ctypes.c_void_p(library.train(problem, struct.pack("idd40x", 0, 0.01, 1)))
        return [library.get_decfun_coef(model, feature, 0) for feature in (1, 2)]

    assert weights((2, 1), (1, 3), (2, 1)) == weights((1, 3), (2, 2)) != [0, 0]


@pytest.mark.parametrize(
    ("path", "version"),
    [
        ("liblinear.so.3", 230),
        ("liblinear.so.4", 230),
        ("upstream/liblinear.so.4", 243),
        ("liblinear.so.5", 247),
        ("liblinear.so.6", 250),
    ],
)
def test_each_soname_has_its_layout(path, version):
    file = BUILD / "src/compat" / path
    assert f"soname: [{file.name}]" in run("readelf", "-d", file, env={"LC_ALL": "C"}).stdout
    library = ctypes.CDLL(str(file))
    library.train.restype, library.check_parameter.restype = ctypes.c_void_p, ctypes.c_char_p
    assert ctypes.c_int.in_dll(library, "liblinear_version").value == version
    labels = (ctypes.c_double * 2)(7, 3)
    rows = (Node * 2)((1, 1), (-1, 0)), (Node * 2)((1, -1), (-1, 0))
    pointers = (ctypes.c_void_p * 2)(*map(ctypes.addressof, rows))
    problem = struct.pack("iiPPd", 2, 1, *map(ctypes.addressof, (labels, pointers)), -1)
    early = struct.pack("iddiPPdP", 2, 0.01, 1, 0, 0, 0, -1, 0)  # with an unused negative p
    # Up to 2.47 the bytes of w_recalc are padding, which may hold anything.
    later = early[:-8] + struct.pack("dPii", 0.5, 0, 1, -(version < 250))
    if version == 230:
        assert b"upstream/" in library.check_parameter(problem, later)
        assert not library.train(problem, later)
    else:
        assert library.check_parameter(problem, later) is None
    parameter = early if version == 230 else later
    model = library.train(problem, parameter)
    classes, features, w, _ = struct.unpack("iiPP", ctypes.string_at(model + len(parameter), 24))
    assert (classes, features) == (2, 1)
    assert ctypes.c_double.from_address(w).value == pytest.approx(0.8, 1e-4)


def test_a_caller_may_hold_the_output_open(binary):
    for train in (
        lambda *words: run("liblinear-train", *words, env=OURS),
        lambda *words: sumopt("liblinear-train", *words),
    ):
        with tempfile.NamedTemporaryFile(dir=".") as held:
            train("data.svm", held.name)
            Path("model").write_bytes(held.read())
        assert read_model("model")[1].shape == (12, 1)
    with tempfile.NamedTemporaryFile(dir=".") as held:
        sumopt("liblinear-predict", "data.svm", "model", held.name)
        assert len(held.read().split()) == 300


@pytest.mark.parametrize("labels", ["0 1", "1 0", "5 2 9", "9 5 2"])
def test_ties_fall_as_in_liblinear(labels):
    Path("data").write_text("".join(f"{y} {j + 1}:1\n" for j, y in enumerate(labels.split())))
    Path("test").write_text("".join(f"{y} 8:1\n" for y in [*labels.split(), labels[0]]))
    run("liblinear-train", "data", "model")
    accuracy = run("liblinear-predict", "test", "model", "expected").stdout.split()[2]
    result = sumopt("predict", "model", "test")
    assert result.stdout == Path("expected").read_text()
    assert f"accuracy {float(accuracy[:-1]) / 100:.6g}," in result.stderr


@pytest.mark.parametrize("flags", ["-s 1 -c inf", "-s 3 -c inf", "-s 2 -c 0x1p-1"])
def test_numbers_as_strtod_reads_them(flags):
    Path("data").write_text("1 1:0x1p1 2:1\n-1 1:-1 2:0x.8p0\n1 1:3 2:-1\n")
    words = *flags.split(), "-e", 1e-6, "data"
    run("liblinear-train", *words, "real")
    run("liblinear-train", *words, "ours", env=OURS)
    sumopt("liblinear-train", "-p", -1, *words, "program")
    for model in ("ours", "program"):
        np.testing.assert_allclose(read_model(model)[1], read_model("real")[1], atol=1e-4)


@pytest.mark.parametrize("solver", [0, 2])
def test_the_search_for_c_outlasts_a_huge_column(solver):
    x = np.c_[1.7e9 + 1000 * np.arange(400), np.random.default_rng(0).normal(size=400)]
    write_libsvm("data.svm", x, x[:, 1] > -0.5)
    last = sumopt("liblinear-train", "-s", solver, "-C", "data.svm").stdout.split()[-1]
    assert float(last.rstrip("%")) > 97
