"""Rows without a label, outside tables."""

from pathlib import Path

import numpy as np
import pytest
from conftest import make_data, sumopt, write_libsvm

GAPS = {0: "nan", 7: "NA", 8: "?", 150: "-nan", 299: "NaN"}
KEPT = [row for row in range(300) if row not in GAPS]


def write_lines(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture(params=[("1", "2"), ("no", "yes")], ids=["numbers", "words"])
def files(request):
    """Each kind of file for `all` rows, and for those that are `kept`."""
    x, y = make_data(2)
    labels = [GAPS.get(row, request.param[int(k) - 1]) for row, k in enumerate(y)]
    entries = [line[1:] for line in Path(write_libsvm("d", x, y)).read_text().splitlines()]
    for name, rows in ("all", range(300)), ("kept", KEPT):
        write_lines(f"{name}.svm", (labels[row] + entries[row] for row in rows))
        write_lines(f"{name}.txt", (labels[row] for row in rows))
        write_lines(f"{name}.weights", (1 + row % 7 for row in rows))
        np.save(f"{name}.npy", x[list(rows)])


def data(name, is_numpy):
    rows = [f"{name}.npy", "--labels", f"{name}.txt"] if is_numpy else [f"{name}.svm"]
    return [*rows, "--weights", f"{name}.weights"]


@pytest.mark.parametrize("is_numpy", [False, True])
def test_they_are_counted_or_dropped(files, is_numpy):
    refusal = sumopt("train", *data("all", is_numpy), status=1).stderr
    assert "missing in 5 of 300 rows" in refusal and "--missing" in refusal
    result = sumopt("train", *data("all", is_numpy), "--missing", "zero", "-q", "-o", "dropped")
    assert result.stderr.count("dropped 5 of 300 rows") == 1
    sumopt("train", *data("kept", is_numpy), "-o", "model")
    assert Path("dropped").read_bytes() == Path("model").read_bytes()


@pytest.mark.parametrize("is_numpy", [False, True])
def test_they_are_predicted_but_not_scored(files, is_numpy):
    sumopt("train", *data("kept", is_numpy), "-o", "model")
    every, kept = (sumopt("predict", "model", *data(name, is_numpy)) for name in ("all", "kept"))
    assert np.array(every.stdout.split())[KEPT].tolist() == kept.stdout.split()
    assert every.stderr.split("accuracy")[1][:30] == kept.stderr.split("accuracy")[1][:30]


def test_a_gap_among_weights_is_refused(binary):
    write_lines("weights", ["1", "2", "NA", *["1"] * 297])
    words = "train", "data.svm", "--weights", "weights", "--missing", "zero"
    assert "value number 3 is nan" in sumopt(*words, status=1).stderr
