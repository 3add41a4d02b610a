"""The tools of a study: --textbook against a plain loop, and projections against the clock."""

import csv
import ctypes
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import sumopt
from peers import CORES
from problems import PROGRAM, RESULTS, Data, Problem
from report import Table, best_of

EPOCHS = 2


def _seconds_of_loop(problem: Problem, library: ctypes.CDLL, step: float, threads: int) -> float:
    x, (rows, columns) = problem.data.X, problem.data.X.shape
    inverse_frequencies = rows / np.maximum(1, np.bincount(x.indices, minlength=columns))
    state = np.zeros(columns), np.zeros(columns), np.zeros(rows)
    indices = x.indptr.astype(np.int32), x.indices.astype(np.int32)
    arrays = *indices, x.data, problem.data.y, inverse_frequencies, *state
    shared = (ctypes.c_int64 * 9)(rows, *(array.ctypes.data for array in arrays))
    numbers = map(ctypes.c_double, (step, problem.strength))
    run = partial(library.asaga, shared, *numbers, ctypes.c_int64(EPOCHS * rows // threads))
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, map(ctypes.c_uint64, range(threads))))
    took = time.perf_counter() - start
    if not problem.objective(state[0]) < np.log(2):
        raise RuntimeError(f"{problem.title}: the plain loop did not descend")
    return took


def _asaga(problem: Problem, epochs: int, threads: int) -> sumopt.Result:
    settings = problem.settings | {"tol": 0, "max_epochs": epochs, "threads": threads}
    return sumopt.solve(problem.data.X, problem.data.y, textbook=True, mode="lockfree", **settings)


def _seconds_of_ours(problem: Problem, threads: int) -> float:
    return _asaga(problem, EPOCHS, threads).epoch_seconds


def textbook(sets: list[Data]) -> None:
    path, source = RESULTS / "asaga.so", Path(__file__).with_name("asaga.c")
    subprocess.run(
        ["cc", "-O3", "-fopenmp", "-shared", "-fPIC", source, "-o", path, "-lm"], check=True
    )
    library = ctypes.CDLL(str(path))
    columns = "data", "threads", "plain loop", "--textbook", "ours over the loop's"
    table = Table("textbook", "Seconds for an epoch of ASAGA, on sparse rows", *columns)
    for problem in map(Problem, sets):
        step = _asaga(problem, 1, 1).plan["step"]
        for threads in (1, CORES):
            loop = partial(_seconds_of_loop, problem, library, step, threads)
            plain, ours = best_of([loop, partial(_seconds_of_ours, problem, threads)], 2)
            table.add(problem.data.name, threads, plain / EPOCHS, ours / EPOCHS, ours / plain)


def projections(sets: list[Data]) -> None:
    columns = "data", "method", "mode", "measured", "projected", "projected over measured"
    table = Table("projections", f"The speed-up on {CORES} threads", *columns)
    folder = RESULTS / "scaling"
    for data in sets:
        words = f"--method sdca,saga --threads {CORES} --tol 1e-6 --no-intercept --quiet -o".split()
        subprocess.run(
            [PROGRAM, "scaling", data.path, *words, folder], stdout=subprocess.DEVNULL, check=True
        )
        for row in csv.DictReader((folder / "scaling.csv").read_text().splitlines()):
            measured, projected = float(row["speedup"]), float(row["projected_speedup"])
            if row["mode"] != "serial":
                table.add(
                    data.name, row["method"], row["mode"], measured, projected, projected / measured
                )
