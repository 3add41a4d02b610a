import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sumopt as package
from sklearn.datasets import dump_svmlight_file

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("SUMOPT_BUILD", ROOT / "build"))
PROGRAM = BUILD / "sumopt"
# Those that take a matrix.
ESTIMATORS = [n for n in package.__all__ if hasattr(getattr(package, n), "fit") and n != "CRF"]


def run(*words, status=0, env=None, **settings):
    result = subprocess.run(
        [str(word) for word in words],
        capture_output=True,
        env={**os.environ, **(env or {})},
        timeout=120,
        **settings,
    )
    result.stdout, result.stderr = (
        t.decode(errors="replace") for t in (result.stdout, result.stderr)
    )
    assert result.returncode == status, result.stderr
    return result


def sumopt(*words, **settings):
    return run(PROGRAM, *words, **settings)


def report(*words, **settings):
    return json.loads(sumopt(*words, "--json", **settings).stdout)


def make_data(classes, rows=300, features=12, seed=0):
    """Sparse rows, and labels from 1 (or targets, for 0 classes) by a noisy linear model."""
    random = np.random.default_rng(seed)
    x = random.normal(0.3, 1, (rows, features)) * (random.random((rows, features)) < 0.6)
    x = x.round(4)
    scores = x @ random.normal(size=(features, max(1, classes)))
    scores += random.normal(size=scores.shape)
    return x, (scores.argmax(axis=1) + 1.0 if classes else scores[:, 0].round(4) + 1)


def write_libsvm(path, x, y):
    dump_svmlight_file(x, y, str(path), zero_based=False)
    return path


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def binary():
    x, y = make_data(2)
    write_libsvm("data.svm", x, y)
    return x, y
