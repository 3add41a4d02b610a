"""The command line, as a user meets it."""

import csv
import json
import os
import pty
import signal
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from conftest import PROGRAM, make_data, report, run, sumopt, write_libsvm


def exported(model="model"):
    return json.loads(sumopt("export", model, "--format", "json").stdout)


def test_train_export_predict(binary):
    x, y = binary
    r = report("train", "data.svm", "-o", "model", "-C", 2, "--tol", 1e-10)
    keys = "status objective gap epochs method outer mode threads rows features l1 l2"
    assert {*keys.split(), "load_seconds", "solve_seconds"} <= r.keys()
    assert (r["status"], r["rows"], r["features"], r["l2"]) == ("converged", 300, 12, 1 / 600)

    model = exported()
    w, sign = np.array(model["coef"][0]), 2 * y - 3
    z = x @ w + model["intercept"][0]
    assert (model["loss"], model["classes"]) == ("logistic", [1, 2])
    assert np.logaddexp(0, -sign * z).mean() + w @ w / 1200 == pytest.approx(r["objective"], 1e-12)
    gradient = x.T @ (-sign / (1 + np.exp(sign * z))) / 300 + w / 600
    assert gradient @ gradient * 300 < 1e-9

    labels = sumopt("predict", "model", "data.svm")
    assert labels.stdout.split() == ["2" if score > 0 else "1" for score in z]
    assert f"accuracy {np.mean((z > 0) == (y == 2)):.6g}, log-loss" in labels.stderr
    sumopt("predict", "model", "data.svm", "--scores", "-o", "scores")
    np.testing.assert_allclose(np.loadtxt("scores"), z, atol=1e-12)
    sumopt("predict", "model", "data.svm", "--proba", "-o", "proba")
    np.testing.assert_allclose(np.loadtxt("proba")[:, 1], 1 / (1 + np.exp(-z)))


@pytest.mark.parametrize("labels", [("0", "1"), ("2", "4"), ("-1.0", "0.5"), ("ham", "spam")])
def test_labels_come_back(labels):
    Path("d").write_text(f"{labels[1]} 0:1\n{labels[0]} 1:1\n")
    Path("wider").write_text(f"{labels[0]} 1:3 2:-50 9:50\n{labels[0]}  0:3\n")
    sumopt("train", "d", "-o", "model")
    assert sumopt("predict", "model", "wider").stdout.split() == [
        labels[0].removesuffix(".0"),
        labels[1],
    ]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("missing.svm", 1, "missing.svm: cannot open: No such file"),
        ("bad.svm", 1, "bad.svm:2: '3:nan': the value is NaN"),
        ("data.svm --l2 -1", 2, "--l2 takes a number"),
        ("data.svm --l2 1 -C 1", 2, "only one"),
        ("data.svm --loss cauchy", 2, "choose from logistic"),
        ("data.svm --colour", 2, "no option '--colour'"),
        ("data.svm --method saga --loss hinge", 2, "use method sdca"),
        ("data.svm --method sdca --l1 0.1", 2, "add outer"),
        ("data.svm --weights two", 1, "2 values, but the data has 300 rows"),
        ("data.svm --class-weight 7=2", 2, "label 7"),
        ("data.svm --trace ./model", 2, "share one file"),
        ("data.svm --method saga --loss squared --step 10", 1, "diverged"),
    ],
)
def test_failure_leaves_the_model_alone(binary, words, status, cause):
    for name, text in {"bad.svm": "1 1:1\n2 3:nan\n", "two": "1\n2\n", "model": "old"}.items():
        Path(name).write_text(text)
    assert cause in sumopt("train", *words.split(), "-o", "model", status=status).stderr
    assert Path("model").read_text() == "old"
    assert not list(Path().glob(".sumopt*"))


def test_outputs_are_checked_first_and_written_safely(binary):
    assert "no/model: cannot write" in sumopt("train", "absent", "-o", "no/model", status=1).stderr
    assert "is an input" in sumopt("train", "data.svm", "-o", "data.svm", status=2).stderr
    sumopt("train", "data.svm", "-o", "model")
    old = Path("model").read_bytes()
    full = run(
        "prlimit", "--fsize=64", PROGRAM, "train", "data.svm", "-C", 9, "-o", "model", status=1
    )
    assert "cannot write" in full.stderr
    assert Path("model").read_bytes() == old
    assert "No space" in sumopt("predict", "model", "data.svm", "-o", "/dev/full", status=1).stderr
    run("sh", "-c", f"echo first >all; {PROGRAM} predict model data.svm -o /dev/stdout >>all")
    assert len(Path("all").read_text().split()) == 301


def test_early_stops(binary):
    slow = "train", "data.svm", "--method", "saga", "--max-epochs", 3, "-o", "model"
    assert "raise --max-epochs" in sumopt(*slow, status=3).stderr
    assert Path("model").exists()
    r = report(*slow, "--tol", 0, "--trace", "trace")
    trace = list(csv.DictReader(Path("trace").read_text().splitlines()))
    assert [row["epoch"] for row in trace] == ["1", "2", "3"]
    assert float(trace[-1]["objective"]) == r["objective"]
    free = report("train", "data.svm", "--l2", 0)
    assert 0 <= free["gap"] <= 1e-4 * free["objective"]


def test_live_progress_and_ctrl_c(binary):
    terminal, child_end = pty.openpty()
    endless = "--method", "sgd", "--tol", "0", "--max-epochs", "1e12"
    words = "train", "data.svm", *endless, "-o", "model", "--json"
    child = subprocess.Popen([PROGRAM, *words], stdout=subprocess.PIPE, stderr=child_end)
    seen = b""
    while b"gap" not in seen:
        seen += os.read(terminal, 1000)
    child.send_signal(signal.SIGINT)
    assert json.loads(child.communicate(timeout=30)[0])["status"] == "interrupted"
    assert child.returncode == 3
    assert b"interrupted" in os.read(terminal, 10000)
    assert any(exported()["coef"][0])


@pytest.mark.parametrize("tool", ["gzip", "bzip2", "xz", "zstd"])
def test_compressed_files_and_pipes(binary, tool):
    expected = report("train", "data.svm")["objective"]
    text = Path("data.svm").read_bytes()
    parts = [subprocess.check_output([tool, "-c"], input=part) for part in (text[:999], text[999:])]
    Path("packed").write_bytes(packed := b"".join(parts))
    assert report("train", "packed")["objective"] == expected
    assert report("train", "-", input=packed)["objective"] == expected
    assert "cut off" in sumopt("train", "-", input=packed[:-5], status=1).stderr


@pytest.mark.parametrize("form", ["<f8", "<f4", ">f8", "<i2", "fortran"])
def test_numpy_arrays(form):
    x, y = make_data(2)
    x = (10 * x).round()
    np.save("x.npy", np.asfortranarray(x) if form == "fortran" else x.astype(form))
    np.save("y.npy", y.astype(int))
    np.savetxt("y.txt", y)
    expected = report("train", write_libsvm("d", x, y), "--float32", "--tol", 1e-12)["objective"]
    for labels in ("y.npy", "y.txt"):
        r = report("train", "x.npy", "--labels", labels, "-o", "model", "--tol", 1e-12)
        assert r["objective"] == pytest.approx(expected, 1e-11)
    assert "accuracy 0.9" in sumopt("predict", "model", "x.npy", "--labels", "y.npy").stderr
    assert "--labels" in sumopt("train", "x.npy", status=2).stderr
    Path("cut.npy").write_bytes(Path("x.npy").read_bytes()[:-8])
    assert "cut off" in sumopt("train", "cut.npy", "--labels", "y.npy", status=1).stderr


def test_weights_factors_and_warm_start(binary):
    _, y = binary
    np.savetxt("weights", np.where(y == 2, 3, 1))
    np.savetxt("factors", [1e9] + [1] * 11)
    tight = "train", "data.svm", "--tol", 1e-12
    by_row = report(*tight, "--weights", "weights", "-o", "model")
    by_class = report("train", "data.svm", "--class-weight", "2=3", "--warm-start", "model")
    assert (by_class["epochs"], by_class["objective"]) == (0, pytest.approx(by_row["objective"]))
    sumopt(*tight, "--l1", 1e-3, "--penalty-factors", "factors", "--nonnegative", "-o", "model")
    w = exported()["coef"][0]
    assert (w[0], min(w), max(w) > 0) == (0, 0, True)


def test_users_text_stays_text():
    name, level, label = '=cmd|"x"\\', "a,\nb", "@yes"
    rows = [["label", name, "kind"], [label, 1, level], ["no", -1, "c"], [label, 2, "c"]]
    with open("d.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    assert "the label is column 1 ('label')" in sumopt("train", "d.csv", "-o", "model").stderr
    assert exported()["feature_names"] == [name, f"kind={level}", "kind=c"]
    table = csv.reader(sumopt("export", "model", "--format", "csv").stdout.splitlines(True))
    assert [row[0] for row in table][2:] == [f"'{name}", f"kind={level}", "kind=c"]
    sumopt("predict", "model", "d.csv", "-o", "out.csv")
    assert Path("out.csv").read_text().split() == ["'@yes", "no", "'@yes"]


def test_predict_streams(binary):
    sumopt("train", "data.svm", "-o", "model")
    rows = Path("data.svm").read_bytes() * 2000
    limit = "prlimit", f"--data={len(rows)}"
    result = run(*limit, PROGRAM, "predict", "model", "-", "--threads", 1, input=rows)
    assert result.stdout.count("\n") == 600000


def svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


def test_compare(binary):
    name = "a'`touch pwned`<b>&\n.svm"
    Path("data.svm").rename(name)
    sumopt("compare", name, "--method", "saga,sdca+catalyst", "-o", "out/deep")
    rows = list(csv.DictReader(Path("out/deep/convergence.csv").read_text().splitlines()))
    for method in ("saga", "sdca+catalyst"):
        errors = [float(row["error"]) for row in rows if row["method"] == method]
        assert errors[-1] < 1e-3 * errors[0]
        assert method in svg_text("out/deep/convergence.svg")
    assert not Path("pwned").exists()
    without = sumopt("compare", name, "-o", "bare", env={"PATH": "/nonexistent"})
    assert "gnuplot is not installed" in without.stderr
    assert [path.name for path in Path("bare").iterdir()] == ["convergence.csv"]


def test_compare_draws_every_combination_from_one_start(binary):
    lists = "--method saga,sdca --mode serial,lockfree --threads 1,3 --step 0.01,1e9"
    sumopt("compare", "data.svm", "--textbook", *lists.split(), "--repeats", 2, "-o", "out")
    runs = {}
    for row in csv.DictReader(Path("out/convergence.csv").read_text().splitlines()):
        key = tuple(row[name] for name in ("method", "mode", "threads", "step", "repeat"))
        runs.setdefault(key, []).append(row)
    assert len(runs) == (3 * 2 + 3) * 2
    starts = {
        (r[0]["epoch"], r[0]["seconds"], round(float(r[0]["error"]), 9)) for r in runs.values()
    }
    assert [start[:2] for start in starts] == [("0", "0")]
    one, two = (runs["saga", "serial", "1", "0.01", repeat][1]["objective"] for repeat in "12")
    assert one != two
    text = svg_text("out/convergence.svg")
    for name in ("saga, lockfree, 3 threads, step 1e+09", "sdca, serial, 1 thread"):
        assert name in text
    refused = sumopt("compare", "data.svm", "--method", "sdca", "--step", 1, "-o", "out", status=2)
    assert "has a step" in refused.stderr


def test_scaling_times_sgd_to_an_error(binary):
    words = "scaling data.svm --method sgd --mode lockfree --threads 1 --repeats 1 -o out"
    epochs = []
    for error in (0.1, 1e-3):
        sumopt(*words.split(), "--tol", 0, "--error", error)
        serial, lockfree = csv.DictReader(Path("out/scaling.csv").read_text().splitlines())
        assert float(lockfree["speedup"]) > 0
        epochs.append(float(serial["epochs"]))
    assert epochs[0] < epochs[1]


def test_scaling_projects_from_counts_under_a_ceiling():
    sumopt("generate", "--rows", 20000, "--features", 100, "-o", "big.svm")
    Path("<b>.txt").write_text("1\n" * 20000)
    words = "scaling big.svm --mode minibatch --threads 16 --repeats 1 --weights <b>.txt -o out"

    def project(bandwidth):
        sumopt(*words.split(), "--bandwidth", bandwidth)
        *_, row = csv.DictReader(Path("out/scaling.csv").read_text().splitlines())
        return float(row["projected_speedup"]), float(row["bandwidth_ceiling"])

    free, again, capped = project(1e6), project(1e6), project(1e-3)
    assert free[0] == pytest.approx(again[0], rel=1e-9)  # no clock is in it
    assert capped[0] == pytest.approx(capped[1])
    assert capped[0] < 1.1 < free[0] < 16
    page = Path("out/report.html").read_text()
    for part in ("<svg", "NUMA node", "0.001 GB/s", '"rows_per_round"', "&#60;b&#62;.txt"):
        assert part in page
    assert "<b>" not in page


def test_scaling(binary):
    many = 2 * os.cpu_count()
    table = sumopt("scaling", "data.svm", "--threads", f"1,{many}", "--repeats", 2, "-o", "out")
    rows = list(csv.DictReader(Path("out/scaling.csv").read_text().splitlines()))
    assert [row["mode"] for row in rows] == ["serial", *["lockfree"] * 2, *["minibatch"] * 2]
    for row in rows:
        is_over = row["threads"] == str(many)
        assert (row["oversubscribed"] == "yes", row["speedup"] == "") == (is_over, is_over)
        assert float(row["epochs"]) > 0
        efficiency = float(row["projected_speedup"]) / int(row["threads"])
        lost = [float(value) for key, value in row.items() if key.startswith("lost_to_")]
        assert len(lost) == 4
        assert efficiency + sum(lost) == pytest.approx(1)
    assert "oversubscribed" in table.stdout
    assert "ideal" in svg_text("out/scaling.svg")
    assert "projected, not measured" in svg_text("out/scaling.svg")


def test_scaling_warns_when_it_does_not_get_its_core():
    sumopt("generate", "--rows", 100000, "--features", 1000, "--nonzeros", 20, "-o", "big.svm")
    alone = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    busy = [subprocess.Popen([*alone, "sh", "-c", "while :; do :; done"]) for _ in range(3)]
    try:
        words = "scaling big.svm --threads 1 --mode minibatch --repeats 1 --tol 1e-9 -o out"
        result = run(*alone, PROGRAM, *words.split())
    finally:
        for process in busy:
            process.kill()
            process.wait()
    assert "did not get their cores" in result.stderr


def test_path_and_cv(binary):
    points = report("path", "data.svm", "--l1", 1, "--points", 5, "-o", "out")["points"]
    assert [p["nonzeros"] for p in points][::4] == [0, 12]
    assert sum(w != 0 for w in exported("out/002.model")["coef"][0]) == points[1]["nonzeros"]
    scores = report("cv", "data.svm", "--points", 6, "--tol", 1e-10, "-o", "model")
    assert scores["status"] == "converged"
    best = scores["points"][scores["best"]]
    assert best["score"] == min(p["score"] for p in scores["points"])
    sumopt("train", "data.svm", "--l2", best["l2"], "--tol", 1e-10, "-o", "direct")
    assert exported() == exported("direct")
    assert "does not apply" in sumopt("cv", "data.svm", "--metric", "rmse", status=2).stderr


def test_threads_respect_the_environment(binary):
    cpus = sorted(os.sched_getaffinity(0))
    assert (
        json.loads(run("taskset", "-c", cpus[-1], PROGRAM, "topology", "--json").stdout)["threads"]
        == 1
    )
    assert report("topology", env={"OMP_NUM_THREADS": "1"})["threads"] == 1
    bound = report("topology", "--threads", len(cpus), env={"OMP_PROC_BIND": "true"})
    assert sorted(int(worker["bound"]) for worker in bound["workers"]) == cpus
    assert report("topology", env={"OMP_PROC_BIND": "false"})["obtained"] == "none"
    simulated = report(
        "topology", "--threads", 4, env={"HWLOC_SYNTHETIC": "package:2 numa:1 core:2 pu:2"}
    )
    assert [(w["node"], w["cpu"]) for w in simulated["workers"]] == [(0, 0), (0, 2), (1, 4), (1, 6)]
    assert (simulated["planned"], simulated["obtained"]) == ("cores", "none")

    words = "train", "data.svm", "--mode", "lockfree", "--threads", 6, "--tol", 1e-9
    limited = report(*words, env={"OMP_THREAD_LIMIT": "3"})
    assert limited["threads"] == 3
    assert limited["objective"] == pytest.approx(report(*words)["objective"], 2e-9)
    assert report("train", "data.svm", "--threads", 6)["threads"] == 1


def test_generate_and_help():
    sumopt("generate", "--rows", 2000, "--features", 300, "--nonzeros", 20, "-o", "train")
    sumopt(
        "generate", "--rows", 500, "--features", 300, "--nonzeros", 20, "--seed", 2, "-o", "test"
    )
    assert report("train", "train", "-o", "model")["features"] == 300
    assert float(sumopt("predict", "model", "test").stderr.split()[1].rstrip(",")) > 0.75
    assert "--flush-every" in sumopt("train", "--help").stdout
    assert "unknown command" in sumopt("trian", status=2).stderr


def test_separable_classes_draw_a_warning():
    Path("data.svm").write_text("+1 1:1\n-1 1:-1\n")
    assert "separable" in sumopt("train", "data.svm", "--l2", 0).stderr
    assert "separable" not in sumopt("train", "data.svm").stderr


def test_a_level_with_only_zero_counts_draws_a_warning():
    Path("data.csv").write_text("zone,y\n" + "a,1\na,0\nb,2\nb,5\nc,0\n" * 4)
    assert "only zeros" in sumopt("train", "data.csv", "--loss", "poisson", "--l2", 0).stderr
    assert "warning" not in sumopt("train", "data.csv", "--loss", "poisson").stderr


def test_a_path_says_when_no_feature_helps():
    Path("data.csv").write_text("x,y\n" + "".join(f"{x},0.1\n" for x in range(1, 6)))
    assert "no feature helps" in sumopt("path", "data.csv", "--loss", "squared", "--l1", 1).stderr


def test_a_stall_names_the_column():
    random = np.random.default_rng(0)
    small, huge = random.normal(size=50), 1e17 * random.normal(size=50)
    table = np.c_[small, huge, small + huge]
    np.savetxt("data.csv", table, delimiter=",", header="small,huge,y", comments="")
    assert "feature 'huge'" in sumopt("train", "data.csv", "--loss", "squared", status=3).stderr


def test_a_label_in_the_first_row_makes_it_the_header():
    Path("data.csv").write_text("country,2019,2020\nA,1,2\nB,3,1\n")
    assert report("train", "data.csv", "--label", 2020)["rows"] == 2
