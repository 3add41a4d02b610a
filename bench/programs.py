"""Whole programs: loading, memory, growth, and the LIBLINEAR replacement."""

import ctypes as c
import json
import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from ourselves import run_program
from peers import TOLERANCES
from problems import BUILD, PROGRAM, RESULTS, Data, Problem, generate
from report import Table, best_of, seconds

SCRATCH = RESULTS / "scratch.model"
SDCA = ["-C", "1", "--no-intercept", "--tol", "1e-6", "--method", "sdca"]


def run(*command: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def peak_megabytes(*command: Any) -> float:
    """By GNU time: a child of this process would count our own memory as well."""
    return int(run("time", "-f", "%M", *command).stderr.split()[-1]) / 1024


def command_line(sets: list[Data]) -> None:
    columns = "data", "sumopt, s", "ratio", "reader, s", "ratio", "peak, MB", "LIBLINEAR's"
    table = Table("programs", "The whole command against liblinear-train -s 7", *columns)
    for data in sets:
        ours = PROGRAM, "train", data.path, "-o", SCRATCH, *SDCA
        theirs = "liblinear-train", "-q", "-s", 7, data.path, SCRATCH
        # It checks its parameters only after reading, so a bad one times its reader.
        their_reader = "liblinear-train", "-c", 0, data.path, SCRATCH
        timers = [partial(seconds, partial(run, *words)) for words in (ours, theirs, their_reader)]
        whole, their_whole, their_read = best_of(timers, 2)
        read = min(run_program("train", data.path, "--tol", 1)["load_seconds"] for _ in range(3))
        peaks = peak_megabytes(*ours), peak_megabytes(*theirs)
        table.add(
            data.name, whole, their_whole / whole, read, their_read / read, *map(round, peaks)
        )


def tables(sets: list[Data]) -> None:
    """The sets are not used: these tables are of 40 to 80 MB each."""
    columns = "cells", "MB", "sumopt, s", "pandas, s", "ratio"
    table = Table("tables", "Reading a CSV file, against pandas.read_csv", *columns)
    random = np.random.default_rng(0)
    counts = 10 ** random.uniform(1, 3.8, (6100, 10))
    decimals = random.normal(size=(2000, 30)).astype(object)
    towns = [f"town{number}" for number in random.integers(50, size=len(decimals))]
    for name, form, cells in (
        ("integers to 255", "%d", random.integers(0, 256, (2260, 100))),
        ("counts and flags", "%d", np.c_[counts, random.random((6100, 44)) < 0.05]),
        ("17 digits", "%.17g", random.normal(size=(800, 50))),
        ("short decimals and text", "%d," + "%.3f," * 30 + "%s", np.c_[decimals, towns]),
    ):
        path = RESULTS / "scratch.csv"
        np.savetxt(path, np.c_[np.arange(len(cells)) % 2, cells], form, ",")
        path.write_bytes(path.read_bytes() * 100)
        words = "train", path, "--method", "sgd", "--max-epochs", 1, "--tol", 0
        ours = min(run_program(*words)["load_seconds"] for _ in range(3))
        theirs = min(seconds(partial(pandas.read_csv, path, header=None)) for _ in range(3))
        table.add(name, round(path.stat().st_size / 1e6), ours, theirs, theirs / ours)


def memory(sets: list[Data]) -> None:
    columns = "data", "method", "2 workers", "64 workers", "ratio"
    table = Table("memory", "Peak memory in mode minibatch, MB", *columns)
    for data, method in ((data, method) for data in sets for method in ("auto", "saga")):
        words = PROGRAM, "train", data.path, "--method", method, "--mode", "minibatch"
        few, many = (peak_megabytes(*words, "--max-epochs", 6, "--threads", n) for n in (2, 64))
        table.add(data.name, method, round(few), round(many), many / few)


def growth(sets: list[Data]) -> None:
    table = Table("growth", "Generated rows", "rows", "loading, s", "an epoch, s", "peak, MB")
    results = []
    for rows in (100000, 1000000):
        path = generate(f"growth-{rows}", f"--rows {rows} --features 100000 --nonzeros 30")
        words = PROGRAM, "train", path, "--json", *SDCA
        reports = [json.loads(run(*words).stdout) for _ in range(3)]
        load = min(report["load_seconds"] for report in reports)
        epoch = min(report["epoch_seconds"] / report["epochs"] for report in reports)
        results.append(np.array([load, epoch, peak_megabytes(*words)]))
        table.add(rows, *results[-1])
    table.add("ratio", *(results[1] / results[0]))


class _Problem(c.Structure):
    _fields_ = (
        ("l", c.c_int),
        ("n", c.c_int),
        ("y", c.c_void_p),
        ("x", c.c_void_p),
        ("bias", c.c_double),
    )


class _Parameter(c.Structure):
    _fields_ = (
        ("solver_type", c.c_int),
        ("eps", c.c_double),
        ("C", c.c_double),
        ("unused", c.c_void_p * 5),
    )


class _Model(c.Structure):
    _fields_ = (
        ("param", _Parameter),
        ("nr_class", c.c_int),
        ("nr_feature", c.c_int),
        ("w", c.POINTER(c.c_double)),
        ("label", c.POINTER(c.c_int)),
    )


class _Liblinear:
    """train() of a library with the interface of LIBLINEAR 2.30, on one data set."""

    def __init__(self, library: str | Path, data: Data) -> None:
        self.library = c.CDLL(str(library))
        self.library.train.restype = c.POINTER(_Model)
        self.silence = c.CFUNCTYPE(None, c.c_char_p)(lambda text: None)
        self.library.set_print_string_function(self.silence)
        x, node = data.X, np.dtype([("index", np.int32), ("value", np.float64)], align=True)
        self.nodes = np.empty(x.nnz + x.shape[0], node)
        self.nodes["index"] = np.insert(x.indices + 1, x.indptr[1:], -1)
        self.nodes["value"] = np.insert(x.data, x.indptr[1:], 0)
        starts = x.indptr[:-1].astype(np.int64) + np.arange(x.shape[0])
        self.rows = self.nodes.ctypes.data + node.itemsize * starts
        self.problem = _Problem(*x.shape, data.y.ctypes.data, self.rows.ctypes.data, -1)

    def train(self, solver: int, eps: float, cost: float) -> Any:
        model = self.library.train(c.byref(self.problem), c.byref(_Parameter(solver, eps, cost)))
        fields = model.contents
        weights = np.ctypeslib.as_array(fields.w, (fields.nr_feature,)) * fields.label[0]
        self.library.free_and_destroy_model(c.byref(model))
        return weights


def drop_in(sets: list[Data]) -> None:
    columns = "data", "-s", "error", "LIBLINEAR 2.30, s", "replacement, s", "ratio"
    title = "train(), each at the loosest eps that is as accurate as LIBLINEAR's default"
    table = Table("drop-in", title, *columns)
    for data in sets:
        theirs = _Liblinear("liblinear.so.4", data)
        ours = _Liblinear(BUILD / "src/compat/liblinear.so.4", data)
        for solver, loss, eps in (
            (0, "logistic", 0.01),
            (1, "squared-hinge", 0.1),
            (6, "logistic", 0.01),
        ):
            problem = Problem(data, loss, is_l1=solver == 6)
            start = time.perf_counter()
            weights = theirs.train(solver, eps, 1)
            their_time, error = time.perf_counter() - start, problem.error(weights)
            ladder = (10 * step for step in TOLERANCES)
            our_eps = next(e for e in ladder if problem.error(ours.train(solver, e, 1)) <= error)
            if their_time < 3:
                their_time = min(their_time, seconds(partial(theirs.train, solver, eps, 1)))
            our_time = min(seconds(partial(ours.train, solver, our_eps, 1)) for _ in range(2))
            table.add(data.name, solver, error, their_time, our_time, their_time / our_time)
