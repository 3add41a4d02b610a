"""sumopt convert, .sumdata files in the program and in Python, and --memory."""

import gzip
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt as package
from conftest import PROGRAM, make_data, report, run, sumopt, write_libsvm

MEGABYTE = 1 << 20


def limited(kind, size):
    return {"preexec_fn": lambda: resource.setrlimit(kind, (size, size))}


def predictions(model, *words):
    return np.loadtxt(sumopt("predict", model, *words, "--scores").stdout.splitlines())


def write_table(path, rows=200, colours="rgb", order=(0, 1, 2), classes=("no", "yes", "zzz")):
    random = np.random.default_rng(rows)
    lines = [("size", "colour", "label")]
    lines += zip(
        random.normal(size=rows).round(3),
        random.choice(list(colours), rows),
        random.choice(classes, rows),
        strict=True,
    )
    Path(path).write_text("".join(",".join(str(line[c]) for c in order) + "\n" for line in lines))


def test_every_command_takes_a_converted_file(binary):
    sumopt("convert", "data.svm", "-o", "data.sumdata")
    text, mapped = (
        report("train", f"data.{kind}", "-o", kind, "--tol", 1e-10) for kind in ("svm", "sumdata")
    )
    assert mapped["objective"] == pytest.approx(text["objective"], 1e-9)
    assert np.array_equal(predictions("svm", "data.svm"), predictions("svm", "data.sumdata"))
    assert len(predictions("sumdata", "data.sumdata", "data.sumdata")) == 600
    assert report("train", "data.sumdata", "data.sumdata")["rows"] == 600
    with open("data.sumdata", "rb") as file:
        assert report("train", "-", stdin=file)["rows"] == 300
    for words in (["cv"], ["path"], ["compare", "--method", "saga"], ["scaling", "--repeats", 1]):
        sumopt(*words, "data.sumdata", "-o", words[0], "--memory", "1.5MiB")


INPUTS = {
    "indices from 0": ("b 0:1 2:2\na 1:3\n" * 40000, []),
    "gaps": ("y,a,b\n" + "1,,u\n0,2.5,v\n1,4,\n" * 40000, ["--missing", "mean", "--float32"]),
    "hashed": ("y,a,b\n" + "1,x,u\n0,z,v\n" * 40000, ["--hash-bits", 5]),
    "late words": ("y,a\n" + "1,2\n0,3\n" * 200000 + "1,x\n", ["--categorical", "a"]),
}


@pytest.mark.parametrize("name", INPUTS)
def test_temporary_files_and_pipes_change_no_byte(name):
    text, options = INPUTS[name]
    Path("text").write_text(text)
    sumopt("convert", "text", "-o", "a", "--memory", "1G", *options)
    sumopt(
        "convert", "-", "-o", "b", "--memory", "8K", *options, input=gzip.compress(text.encode())
    )
    sumopt("convert", "a", "-o", "c")
    assert Path("a").read_bytes() == Path("b").read_bytes() == Path("c").read_bytes()
    assert sorted(os.listdir()) == ["a", "b", "c", "text"]


def test_numpy_input_keeps_its_labels_and_weights():
    x, y = make_data(3)
    np.save("x.npy", np.asfortranarray(x))
    np.save("y.npy", y)
    np.savetxt("w.txt", y / 2)
    sumopt("convert", "x.npy", "--labels", "y.npy", "--weights", "w.txt", "-o", "d", "--memory", 99)
    data = package.load_sumdata("d")
    assert np.array_equal(data.X, x) and np.array_equal(data.y, y)
    assert np.array_equal(data.sample_weight, y / 2) and data.offset is None
    weighted = report("train", "x.npy", "--labels", "y.npy", "--weights", "w.txt")
    assert report("train", "d")["objective"] == pytest.approx(weighted["objective"], 1e-9)
    x[7, 2] = np.nan
    np.save("x.npy", x)
    assert "row 7" in sumopt("convert", "x.npy", "--labels", "y.npy", "-o", "d", status=1).stderr


@pytest.mark.parametrize("options", [[], ["--hash-bits", 4]])
def test_a_file_converted_on_its_own_is_predicted_as_its_text_is(options):
    write_table("train.csv")
    order = (0, 1, 2) if options else (2, 1, 0)
    write_table("test.csv", 50, "arg", order, ("maybe", "yes", "zzz"))
    sumopt("train", "train.csv", "-o", "model", *options)
    sumopt("convert", "test.csv", "-o", "own", *options)
    sumopt("convert", "test.csv", "-o", "like", "--like", "model")
    text, *mapped = (sumopt("predict", "model", f, "--scores") for f in ("test.csv", "own", "like"))
    for result in mapped:
        assert result.stdout == text.stdout
        assert result.stderr.splitlines()[-1] == text.stderr.splitlines()[-1]


def test_another_first_index_is_shifted_or_refused():
    Path("zero.svm").write_text("1 0:1 2:1\n0 1:1\n")
    Path("one.svm").write_text("1 2:1\n0 1:3\n")
    for name in ("zero", "one"):
        sumopt("convert", f"{name}.svm", "-o", name)
        sumopt("train", name, "-o", f"{name}.model")
    assert np.array_equal(predictions("zero.model", "one"), predictions("zero.model", "one.svm"))
    assert "start at 0" in sumopt("predict", "one.model", "zero", status=1).stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--ignore", "size"], "no features from"),
        (["--categorical", "size"], "text in one"),
        (["--hash-bits", 3], "not one-hot"),
        (["--missing", "mean"], "another mean"),
    ],
)
def test_a_file_that_was_read_differently_is_refused(options, cause):
    write_table("train.csv")
    write_table("test.csv", 50)
    sumopt("train", "train.csv", "-o", "model")
    sumopt("convert", "test.csv", "-o", "test", *options)
    message = sumopt("predict", "model", "test", status=1).stderr
    assert cause in message and "--like" in message


def test_misuse_and_damage_are_named(binary):
    sumopt("convert", "data.svm", "-o", "data")
    whole = Path("data").read_bytes()
    write_table("a.csv")
    write_table("b.csv", colours="xyz")
    sumopt("convert", "a.csv", "-o", "a")
    sumopt("convert", "b.csv", "-o", "b")
    Path("cut").write_bytes(whole[:-9])
    Path("flipped").write_bytes(whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:])
    Path("packed").write_bytes(gzip.compress(whole))
    for words, status, cause in [
        (["train", "cut"], 1, "cut: the file is cut off"),
        (["train", "flipped"], 1, "flipped: the file is damaged"),
        (["train", "packed"], 1, "cannot be compressed"),
        (["train", "data", "data.svm"], 1, "data.svm: this is no .sumdata file"),
        (["train", "data.svm", "data"], 1, "follow text files"),
        (["train", "a", "b"], 1, "unlike those of the first file"),
        (["train", "a", "--ignore", "size"], 2, "when it was converted"),
        (["train", "data", "--memory", "1K"], 1, "budget is too small"),
        (["train", "data", "--memory", "5Q"], 2, "such as 48M"),
        (["convert", "data.svm"], 2, "-o NAME.sumdata"),
        (["convert", "data", "-o", "data"], 2, "is an input"),
        (["convert", "data.svm", "-o", "/dev/full"], 1, "No space left"),
    ]:
        assert cause in sumopt(*words, status=status).stderr


@pytest.mark.parametrize("memory", ["1K", "1G"])
def test_a_full_disk_leaves_the_old_file_whole(binary, memory):
    Path("old").write_text("old")
    full = limited(resource.RLIMIT_FSIZE, 10000)
    result = sumopt("convert", "data.svm", "-o", "old", "--memory", memory, status=1, **full)
    assert "cannot write" in result.stderr and "File too large" in result.stderr
    assert Path("old").read_text() == "old" and sorted(os.listdir()) == ["data.svm", "old"]


def cpu_ticks(process):
    return int(Path(f"/proc/{process.pid}/stat").read_text().split()[13])


def test_a_file_that_is_cut_while_in_use_is_an_error(binary):
    sumopt("convert", "data.svm", "-o", "data")
    words = [PROGRAM, "train", "data", "--tol", "0", "--max-epochs", "1e9", "--max-seconds", "30"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        start = cpu_ticks(process)
        while cpu_ticks(process) < start + 20:  # an earlier cut is refused before training
            assert process.poll() is None
            time.sleep(0.01)
        os.truncate("data", 0)
        assert "cut off while in use" in process.stderr.read()
    assert process.returncode == 1


def test_data_larger_than_the_limit_converts_and_trains():
    """Sorted by label, and such that a centred copy and one in float32 would both pay."""
    random = np.random.default_rng(0)
    x = random.integers(1, 10, (2000, 250))
    y = (x - 5) @ random.normal(size=250) + 20 * random.normal(size=2000) > 0
    lines = Path(write_libsvm("part", x[np.argsort(y)], np.sort(y))).read_bytes().splitlines(True)
    Path("text").write_bytes(b"".join(line * 12 for line in lines))
    limit = limited(resource.RLIMIT_DATA, 48 * MEGABYTE)
    common = ["--threads", 2, "--l2", 0.1]
    assert "memory" in sumopt("train", "text", *common, status=1, **limit).stderr
    sumopt("convert", "text", "-o", "data", "--threads", 2, **limit)
    size = os.path.getsize("data")
    assert size > 64 * MEGABYTE
    free = report("train", "data", *common)
    for words in (["data", "--memory", size // 4], ["data"], ["text", "--memory", "16M"]):
        result = report("train", *words, *common, env={"TMPDIR": "."}, **limit)
        assert result["status"] == "converged" and result["epochs"] <= 2 * free["epochs"]
        assert result["objective"] == pytest.approx(free["objective"], 1e-4)
    result = run(PROGRAM, "train", "data", *common, "--memory", size // 4)
    assert "in chunks" in result.stderr and "warning" not in result.stderr


@pytest.mark.parametrize("convert", [np.asarray, np.float32, sp.csr_matrix])
def test_python_writes_maps_and_trains(convert):
    x, y = make_data(2, rows=3000)
    weights = 1.0 + np.arange(3000) % 3
    package.save_sumdata("data", convert(x), y, sample_weight=weights)
    data = package.load_sumdata("data")
    expected = package.solve(convert(x), y, sample_weight=weights, tol=1e-10)
    assert package.solve(data, tol=1e-10, memory=1 << 20).coef == pytest.approx(expected.coef, 1e-3)
    assert package.solve(data, -y).coef == pytest.approx(-expected.coef, abs=0.05)
    assert len(package.path(data, points=3)) == 3
    assert report("train", "data")["objective"] == pytest.approx(expected.objective, 1e-4)
    matrix, labels = data.X, data.y
    del data
    assert (matrix != convert(x)).sum() == 0
    assert package.LogisticRegression().fit(matrix, labels).score(matrix, labels) > 0.7
    with pytest.raises(ValueError, match="read-only"):
        labels[0] = 0


def test_python_names_words_and_damage():
    write_table("table.csv", 5000)
    sumopt("convert", "table.csv", "-o", "data")
    assert set(package.load_sumdata("data").y) == {"no", "yes", "zzz"}
    with open("data", "r+b") as file:
        file.seek(-2000, os.SEEK_END)
        file.write(b"damage")
    package.save_sumdata("wide", np.ones((100, 1000)), np.arange(100) % 2)
    with open("wide", "r+b") as file:
        file.seek(400000)
        file.write(b"damage")
    wide = package.load_sumdata("wide")
    for attempt in (
        lambda: package.load_sumdata("data").X,
        lambda: wide.X,
        lambda: package.solve(wide),
    ):
        with pytest.raises(ValueError, match="damaged"):
            attempt()
    with pytest.raises(ValueError, match=r"no \.sumdata"):
        package.load_sumdata("table.csv")
    with pytest.raises(ValueError, match=r"is a \.sumdata"):
        package.load_svmlight("wide")


@pytest.mark.parametrize("is_sparse", [False, True])
def test_python_refuses_the_views_of_a_file_that_was_cut(is_sparse):
    x, y = make_data(2, rows=2000)
    if is_sparse:
        sumopt("convert", write_libsvm("data.svm", x, y), "-o", "data")
    else:
        package.save_sumdata("data", x, y)
    script = """if True:
        import os, pytest, sumopt
        data, unread = sumopt.load_sumdata("data"), sumopt.load_sumdata("data")
        X, y = data.X, data.y
        own_X, own_y = X.copy(), y.copy()
        estimator, result = sumopt.LogisticRegression().fit(X, y), sumopt.solve(X, y)
        sumopt.save_model(result, "model")
        os.truncate("data", 0)
        for use in (
            lambda: unread.y,
            lambda: unread.X,
            lambda: estimator.predict(X),
            lambda: estimator.fit(own_X[1:], y[1:]),
            lambda: estimator.score(X, y),
            lambda: sumopt.PoissonRegressor().fit(own_X, own_y).score(own_X, y),
            lambda: sumopt.LassoCV().fit(X, own_y),
            lambda: sumopt.Ridge().fit(own_X, own_y, sample_weight=y),
            lambda: sumopt.PoissonRegressor(offset_column=0).fit(X, own_y),
            lambda: sumopt.solve(X, own_y),
            lambda: sumopt.solve(own_X, y),
            lambda: sumopt.solve(own_X, own_y, offset=y),
            lambda: sumopt.load_model("model").predict(X),
            lambda: sumopt.save_sumdata("other", X, own_y),
        ):
            with pytest.raises(ValueError, match="cut or overwritten"):
                use()
    """
    run(sys.executable, "-X", "faulthandler", "-c", script)


def test_a_tight_budget_has_room_for_a_small_matrix():
    """The rows' state alone fills it."""
    x = np.random.default_rng(0).normal(size=(50000, 20))
    x += x[:, :1]
    package.save_sumdata("data", x, x @ np.arange(20.0))
    result = report("train", "data", "--loss", "squared", "--memory", "4M")
    assert (result["status"], result["method"], result["epochs"]) == ("converged", "gram", 1)


def anonymous_bytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) << 10


@pytest.mark.parametrize("threads", [1, 2])
def test_resident_memory_stays_within_the_budget(threads):
    """Its arrays are a little over a huge page, or a fraction of one."""
    random, rows, budget = np.random.default_rng(0), 300000, 32 * MEGABYTE
    columns = random.integers(0, 500, (rows, 8)) + 500 * np.arange(8)
    x = sp.csr_matrix((random.normal(size=8 * rows), columns.ravel(), 8 * np.arange(rows + 1)))
    package.save_sumdata("data", x, x @ random.normal(size=4000) > random.normal(size=rows))
    data, peaks = package.load_sumdata("data"), [anonymous_bytes()]
    settings = {"loss": "hinge", "outer": "extrapolation", "tol": 1e-2, "threads": threads}
    package.solve(
        data, memory=budget, progress=lambda _: peaks.append(anonymous_bytes()), **settings
    )
    assert 0 < max(peaks) - peaks[0] < budget


@pytest.mark.parametrize("words", [["--l1", 1e-4, "--mode", "minibatch"], ["--loss", "hinge"]])
def test_the_reported_budget_repeats_a_run_that_was_short_of_memory(words):
    classes = 2 if "--l1" in words else 4
    shape = ["--rows", 30000, "--features", 20000, "--nonzeros", 40, "--classes", classes]
    sumopt("generate", "-o", "text", *shape)
    sumopt("convert", "text", "-o", "data")
    common = ["train", "data", "--threads", 2, "--tol", 1e-2, *words]
    assert report(*common)["budget"] == 0
    for megabytes in (32, 64):
        limit = limited(resource.RLIMIT_DATA, megabytes * MEGABYTE)
        budget = report(*common, "-o", "short", **limit)["budget"]
        assert 0 < budget < megabytes * MEGABYTE
        assert report(*common, "-o", "again", "--memory", budget)["budget"] == budget
        assert Path("short").read_bytes() == Path("again").read_bytes()
    assert f"--memory {budget} repeats" in run(PROGRAM, *common, **limit).stderr
    assert package.solve(package.load_sumdata("data"), tol=1, memory=budget).budget == budget
