"""Reading and writing files through the program."""

import gzip
import json
import os
import shutil
import struct
import subprocess
import tempfile
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import sumopt as package
from conftest import PROGRAM, report, run, sumopt

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="it acts as two users")
NOBODY = 65534


def exported(model="model"):
    return json.loads(sumopt("export", model).stdout)


def write_table(path, x, y, header=True):
    names = ",".join(["y", *(f"x{j}" for j in range(x.shape[1]))])
    np.savetxt(path, np.c_[y, x], "%.4f", ",", header=names * header, comments="")


def test_several_files_are_one_data_set(binary):
    x, y = binary
    lines = Path("data.svm").read_text().splitlines(True)
    Path("a.svm").write_text("".join(lines[:100]).rstrip())
    Path("b.svm").write_bytes(gzip.compress("".join(lines[100:]).encode()))
    write_table("a.csv", x[:100], y[:100])
    write_table("b.csv", x[100:], y[100:], header=False)
    np.save("a.npy", x[:100])
    np.save("b.npy", x[100:])
    np.save("y.npy", y)
    expected = report("train", "data.svm", "--tol", 1e-12, "-o", "model")["objective"]
    labels = sumopt("predict", "model", "data.svm").stdout
    piped = {"input": Path("b.csv").read_bytes()}
    for files in ("a.svm b.svm", "a.csv b.csv", "a.csv -", "a.npy --labels y.npy b.npy"):
        r = report("train", *files.split(), "--tol", 1e-12, **piped)
        assert (r["rows"], r["objective"]) == (300, pytest.approx(expected, 1e-11))
        assert sumopt("predict", "model", *files.split(), **piped).stdout == labels
    for words in ("cv --points 1", "path --points 2", "compare --method saga -o out"):
        assert "a.svm and 1 more: 300 rows" in sumopt(*words.split(), "a.svm", "b.svm").stderr
    assert "is an input" in sumopt("train", "a.svm", "b.svm", "-o", "b.svm", status=2).stderr
    assert "b.csv: this is a table" in sumopt("train", "a.svm", "b.csv", status=1).stderr
    assert "a.csv: this is no NumPy" in sumopt("train", "a.npy", "a.csv", status=1).stderr


def test_more_files_than_may_be_open():
    for i in range(60):
        Path(f"part-{i}").write_text(f"y,a,t\n{i % 2},{i},w{i % 3}\n")
    result = run("prlimit", "--nofile=24", PROGRAM, "train", *Path().glob("part-*"), "--json")
    assert json.loads(result.stdout)["rows"] == 60


@pytest.mark.parametrize("name", ["wide.csv", "wide.csv.gz"])
def test_a_tables_text_is_not_held(name):
    rows = b"".join(b"%d,w%d,%s\n" % (i % 2, i % 3, b"x" * 4000) for i in range(100))
    with gzip.open(name, "wb", 1) if name.endswith("gz") else open(name, "wb") as file:
        file.write(b"y,t,note\n" + rows * 100)
    words = "train", name, "--ignore", "note", "--threads", 1, "--json"
    result = run("prlimit", f"--data={len(rows) * 80}", PROGRAM, *words)
    assert json.loads(result.stdout)["rows"] == 10000


def test_a_click_log_trains_hashed():
    sites = np.random.default_rng(0).integers(0, 40, 600).tolist()
    rows = (f"{s % 2}\t{s % 7 or ''}\t{s * 2654435761 % 2**32:08x}\n" for s in sites)
    Path("log").write_text("".join(rows))
    r = report("train", "log", "--missing", "zero", "--hash-bits", 20, "-o", "model")
    assert (r["rows"], r["features"]) == (600, 2**20 + 1)
    assert Path("model").stat().st_size < 1000
    assert sumopt("predict", "model", "log").stdout.split() == [str(s % 2) for s in sites]
    assert "at most 30" in sumopt("train", "log", "--hash-bits", 31, status=2).stderr


def test_decomposed_letters_are_composed():
    letters = {
        c
        for c in map(chr, [*range(0xC0, 0x3100), *range(0xAC00, 0xAC60)])
        if c != unicodedata.normalize("NFD", c) and c == unicodedata.normalize("NFC", c)
    }
    rows = (
        f"{i},x{unicodedata.normalize(f, c)}\n"
        for c in letters
        for i, f in enumerate(("NFC", "NFD"))
    )
    Path("d").write_text("y,t\n" + "".join(rows), "utf-8")
    sumopt("train", "d", "-o", "model")
    assert set(exported()["feature_names"]) == {f"t=x{c}" for c in letters}


def test_what_training_says_about_labels():
    Path("d").write_text("y,a\nYes,1\nno,2\nyes,3\nNo,4\n")
    assert "4 classes: No, Yes, no, yes" in sumopt("train", "d").stderr
    assert "differ only in case" in sumopt("train", "d", "-q").stderr
    Path("d").write_text("y,a\n" + "".join(f"{90000 + 500 * i},{i}\n" for i in range(30)))
    refusal = sumopt("train", "d", "-q", status=1).stderr
    assert "30 classes" in refusal
    assert "--loss squared" in refusal
    for loss in ("logistic", "squared"):
        assert sumopt("train", "d", "-q", "--loss", loss).stderr == ""
    Path("d").write_text("y,a\n" + "".join(f"{i % 26 + 1},{i}\n" for i in range(104)))
    assert sumopt("train", "d", "-q").stderr == ""


def test_unknown_labels_at_prediction():
    Path("d").write_text("30, Private, <=50K\n50, ?, >50K\n")
    sumopt("train", "d", "--label", 3, "-o", "model")
    Path("test").write_text("30, Private, <=50K.\n50, ?, >50K.\n")
    result = sumopt("predict", "model", "test")
    assert result.stdout.split() == ["<=50K", ">50K"]
    assert "2 of 2 rows are unknown" in result.stderr
    assert "'<=50K.'" in result.stderr
    assert "accuracy" not in result.stderr


def test_a_long_zstd_window(binary):
    text = Path("data.svm").read_bytes()
    packed = subprocess.check_output(["zstd", "--long=28", "-c"], input=text)
    assert report("train", "-", input=packed)["rows"] == 300
    small = "prlimit", f"--data={2**27}", PROGRAM
    assert "window" in run(*small, "train", "-", input=packed, status=1).stderr


def test_descriptors_are_written_through(binary):
    for trace in (
        "/dev/stderr 2>>log",
        "/dev/fd/7 7>>log",
        "log 2>>log",
        "/dev/fd/7 7>&1 | cat >>log",
    ):
        Path("log").write_text("first\n")
        run("sh", "-c", f"{PROGRAM} train data.svm -q --trace {trace}")
        assert Path("log").read_text().startswith("first\nepoch,seconds")
    with tempfile.TemporaryFile() as file:
        sumopt("train", "data.svm", "-o", f"/dev/fd/{file.fileno()}", pass_fds=[file.fileno()])
        assert os.pread(file.fileno(), 6, 0) == b"SUMOPT"
    assert "cannot write" in sumopt("train", "absent", "-o", "/dev/fd/99", status=1).stderr


@pytest.mark.parametrize("words", ["liblinear-train -q data.svm /dev/stdout", "train --help"])
def test_a_full_standard_output_is_an_error(binary, words):
    assert "cannot write" in run("sh", "-c", f"{PROGRAM} {words} >/dev/full", status=1).stderr


def test_links_stay_links(binary):
    Path("folder").mkdir()
    Path("folder/second").symlink_to("target")
    Path("first").symlink_to("folder/second")
    sumopt("train", "data.svm", "-o", "first")
    assert Path("first").is_symlink()
    assert Path("folder/second").is_symlink()
    assert exported("folder/target")["loss"] == "logistic"


@needs_root
def test_owner_and_mode_stay(binary):
    Path("model").touch(0o640)
    os.chown("model", NOBODY, NOBODY)
    sumopt("train", "data.svm", "-o", "model")
    status = Path("model").stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (NOBODY, NOBODY, 0o640)


@needs_root
@pytest.mark.parametrize("folder_mode", [0o1777, 0o777, 0o555])
def test_another_users_file_is_written_in_place(folder_mode):
    with tempfile.TemporaryDirectory() as folder:
        program, model = shutil.copy(PROGRAM, folder), Path(folder, "model")
        model.write_text("old" * 1000)
        Path(folder).chmod(folder_mode)
        as_nobody = {"user": NOBODY, "group": NOBODY, "cwd": folder, "input": b"1 1:1\n2 2:1\n"}
        refusal = run(program, "train", "-", "-o", model, status=1, **as_nobody).stderr
        assert refusal == f"sumopt: {model}: cannot write: Permission denied\n"
        model.chmod(0o666)
        run(program, "train", "-", "-o", model, **as_nobody)
        assert (exported(model)["classes"], model.stat().st_uid) == ([1, 2], 0)
        assert not list(Path(folder).glob(".sumopt*"))


def test_a_file_that_cannot_be_renamed_over(binary):
    """As a bind mount refuses it; mounting would need privileges."""
    Path("busy.c").write_text("#include <errno.h>\nint rename() { errno = EBUSY; return -1; }\n")
    run("cc", "-w", "-shared", "-fPIC", "busy.c", "-o", "busy.so")
    Path("model").write_text("old" * 1000)
    with open("model", "rb") as held:
        sumopt("train", "data.svm", "-o", "model", env={"LD_PRELOAD": "./busy.so"})
        assert held.read(6) == b"SUMOPT"
    assert exported()["loss"] == "logistic"
    assert not list(Path().glob(".sumopt*"))


def acl_of(path):
    name = "system.posix_acl_access"
    return os.getxattr(path, name) if name in os.listxattr(path) else None


def test_a_folders_default_acl_does_not_reach_a_replaced_file(binary):
    def acl(user):
        """The owner, that user, the group, the mask and the others, as Linux stores them."""
        entries = (1, 6, -1), (2, 6, user), (4, 4, -1), (16, 6, -1), (32, 0, -1)
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in entries)

    Path("model").touch(0o640)
    try:
        os.setxattr(".", "system.posix_acl_default", acl(NOBODY))
    except OSError:
        pytest.skip("the file system has no ACLs")
    for own in (None, acl(1234)):
        if own:
            os.setxattr("model", "system.posix_acl_access", own)
        before = Path("model").stat()
        sumopt("train", "data.svm", "-o", "model")
        assert (acl_of("model"), Path("model").stat().st_mode) == (own, before.st_mode)
        assert Path("model").stat().st_ino != before.st_ino


def test_the_folder_is_synced(binary):
    Path("sync.c").write_text(
        "#include <errno.h>\n#include <sys/stat.h>\n"
        "int fsync(int f) { struct stat s; fstat(f, &s); errno = EIO; return -S_ISDIR(s.st_mode); }"
    )
    run("cc", "-shared", "-fPIC", "sync.c", "-o", "sync.so")
    result = sumopt("train", "data.svm", "-o", "model", env={"LD_PRELOAD": "./sync.so"}, status=1)
    assert "model: cannot write: Input/output error" in result.stderr


def test_marks_of_compression(binary):
    assert report("train", "-", input=b"BZh9,y\n1,0\n2,1\n")["rows"] == 2
    packed = subprocess.check_output(["zstd", "-c", "data.svm"])
    for number in range(16):
        skippable = struct.pack("<II", 0x184D2A50 + number, 3) + b"abc"
        assert report("train", "-", input=skippable + packed)["rows"] == 300


def test_long_names_are_cut_between_characters():
    rows = (f"{i % 3}{'語' * 120},{i % 3 + i / 40},{'語' * 90}{i % 2}\n" for i in range(30))
    Path("d").write_text(f"y,a{'語' * 120},{'語' * 120}\n" + "".join(rows), "utf-8")
    result = sumopt("path", "d", "--points", 2, "-o", "out")
    assert "\ufffd" not in result.stdout + result.stderr
    assert "語: a語" in Path("out/path.csv").read_text("utf-8")
    assert exported("out/001.model")["feature_names"][1] == f"{'語' * 66}={'語' * 90}0"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["<f2", ">f2", ">f4", "<f8", "<i2", ">i8", "u1", "?"])
def test_numpy_types(kind, order):
    x = np.random.default_rng(0).normal(0, 30, (4200, 70)).astype("i8").astype(kind)
    if kind[1:] == "f2":
        x[0, :3] = 6e-8, -65504, 0.333
    np.save("x.npy", np.asarray(x, order=order))
    np.save("y.npy", np.arange(4200))
    np.save("thirds.npy", np.full((4200, 70), 1 / 3))
    sumopt("convert", "x.npy", "--labels", "y.npy", "--memory", "1M", "-o", "d")
    assert np.array_equal(package.load_sumdata("d").X, x)
    np.save("y.npy", np.arange(8400))
    for flags, precision in (((), np.float64), (["--float32"], np.float32)):
        sumopt("convert", "x.npy", "thirds.npy", "--labels", "y.npy", *flags, "-o", "d")
        rows = package.load_sumdata("d").X
        assert rows.dtype == precision
        assert np.array_equal(rows, np.r_[x, np.load("thirds.npy")].astype(precision))


def test_numpy_arrays_are_converted_within_the_memory():
    x = np.random.default_rng(0).integers(0, 9, (40000, 100), np.int8)
    np.save("x.npy", np.asfortranarray(x))
    np.save("y.npy", np.tile(x[:, 0], 2))
    words = "convert", "x.npy", "x.npy", "--labels", "y.npy", "--memory", "8M", "-o", "d"
    run("prlimit", f"--data={24 << 20}", PROGRAM, *words)
    assert np.array_equal(package.load_sumdata("d").X, np.r_[x, x])
    sumopt("train", "d", "--loss", "squared", "--l2", 1e-9, "-o", "model")
    test = "predict", "model", "x.npy", "x.npy", "--labels", "y.npy"
    result = run("prlimit", f"--data={24 << 20}", PROGRAM, *test)
    assert np.allclose(np.array(result.stdout.split(), float), np.load("y.npy"), atol=0.01)
    assert "R2 1, on 80000 rows" in result.stderr
    np.save("x.npy", np.full((40000, 1), 1e39))
    assert "too large for float32" in sumopt(*words, "--float32", status=1).stderr


@pytest.mark.parametrize("kind", ["<U20", ">U20", "S"])
def test_numpy_labels_may_be_words(kind):
    words = np.array(["Iris setosa", 'C# "é", 1:2', "zebra"] * 4)
    stored = np.char.encode(words) if kind == "S" else words.astype(kind)
    x = np.tile(np.eye(3), (4, 1))
    np.save("x.npy", x)
    np.save("y.npy", stored)
    sumopt("train", "x.npy", "--labels", "y.npy", "-o", "model")
    assert sumopt("predict", "model", "x.npy").stdout.splitlines() == list(words)
    assert sumopt("predict", "model", "-", input=b"zebra 3:1\n").stdout == "zebra\n"
    np.save("x.npy", x[2:4])
    np.save("y.npy", stored[2:4])
    assert "accuracy 1," in sumopt("predict", "model", "x.npy", "--labels", "y.npy").stderr
    assert "holds words" in sumopt("predict", "model", "y.npy", status=1).stderr
    np.save("x.npy", x)
    stored[[1, 4]] = "", "nan"
    np.save("y.npy", stored)
    assert "2 of 12 rows" in sumopt("train", "x.npy", "--labels", "y.npy", status=1).stderr
    said = sumopt("train", "x.npy", "--labels", "y.npy", "--missing", "zero").stderr
    assert said.count("dropped 2 of 12") == 1
    np.save("y.npy", words.astype(object))
    assert "astype(str)" in sumopt("train", "x.npy", "--labels", "y.npy", status=1).stderr
