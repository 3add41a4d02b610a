"""sumopt against its own serial code, the memory bus, and its own other settings."""

import json
import os
import subprocess
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import sumopt
from peers import CORES
from problems import PROGRAM, Data, Problem
from report import Table, best_of, seconds

PARALLEL = ("lockfree", "minibatch")
TABLE_METHODS = ("sdca", "saga", "sag", "point-saga", "prox2-saga")


def timer(problem: Problem, **settings: Any) -> Callable[[], float]:
    def run() -> float:
        result = problem.solve(**settings)
        return result.solve_seconds if result.status == "converged" else float("inf")

    return run


def epoch_timer(problem: Problem, **settings: Any) -> Callable[[], float]:
    def run() -> float:
        # SDCA's default would leave rows out.
        sampling = "shuffle" if settings["method"] == "sdca" else None
        result = problem.solve(max_epochs=5, sampling=sampling, **settings)
        return result.epoch_seconds / result.epochs

    return run


def read_timer(data: Data, threads: int) -> Callable[[], float]:
    """One vectorized pass over the bytes of the caller's matrix."""
    x = data.natural
    arrays = [x.ravel()] if data.is_dense else [x.data, x.indices]
    parts = [np.array_split(array.view(np.uint8), threads) for array in arrays]
    pool = ThreadPoolExecutor(threads)

    def read(worker: int) -> None:
        for pieces in parts:
            pieces[worker].max()

    return lambda: seconds(lambda: list(pool.map(read, range(threads))))


def epochs(sets: list[Data]) -> None:
    columns = "data", "method", "serial, ms", "in SDCA epochs", "in reads", *PARALLEL
    table = Table("epochs", f"One epoch, and its speed-up on {CORES} threads", *columns)
    for data in sets:
        modes = [(method, mode) for method in TABLE_METHODS for mode in ("serial", *PARALLEL)]
        timers = [epoch_timer(Problem(data), method=method, mode=mode) for method, mode in modes]
        read, *times = best_of([read_timer(data, 1), *timers], 2)
        for i, method in enumerate(TABLE_METHODS):
            serial, *parallel = times[3 * i : 3 * i + 3]
            ratios = serial / times[0], serial / read, *(serial / time for time in parallel)
            table.add(data.name, method, 1000 * serial, *ratios)


def count_epochs(problem: Problem, **settings: Any) -> str:
    result = problem.solve(max_epochs=100, **settings)
    return f"{result.epochs}{'' if result.status == 'converged' else '+'}"


def in_both_modes(problem: Problem, **settings: Any) -> str:
    modes: list[dict[str, Any]] = [{"mode": "minibatch"}, {"mode": "lockfree", "simulate": True}]
    return " / ".join(count_epochs(problem, **mode, **settings) for mode in modes)


def workers(sets: list[Data]) -> None:
    """Epochs do not need real cores. The last column runs on a simulated two-socket machine."""
    counts = (2, 3, 32, 64)
    columns = "data", "method", "serial", *map(str, counts), "32 on two nodes"
    table = Table("workers", "Epochs to 1e-6 by worker count: minibatch / lockfree", *columns)

    for data in sets:
        problem = Problem(data)
        for method in ("auto", *TABLE_METHODS, "svrg", "miso", "katyusha", "mig", "apcg", "rpdg"):
            cells = [in_both_modes(problem, method=method, threads=n) for n in counts]
            os.environ["HWLOC_SYNTHETIC"] = "package:2 numa:1 core:16 pu:1"
            cells.append(count_epochs(problem, method=method, mode="minibatch", threads=32))
            del os.environ["HWLOC_SYNTHETIC"]
            serial = count_epochs(problem, method=method, mode="serial")
            table.add(data.name, method, serial, *cells)


def losses(sets: list[Data]) -> None:
    """Harder problems for SDCA under its automatic outer loop."""
    title = "SDCA's epochs by worker count: minibatch / lockfree"
    table = Table("losses", title, "problem", "serial", "64")
    sdca = {"method": "sdca", "outer": "auto", "intercept": True}
    for data in sets:
        for problem in (
            Problem(data, C=100),
            Problem(data, "squared"),
            Problem(data, "squared-hinge"),
            Problem(data, "hinge", accuracy=1e-4),
        ):
            serial = count_epochs(problem, mode="serial", **sdca)
            table.add(problem.title, serial, in_both_modes(problem, threads=64, **sdca))


def automatic(sets: list[Data]) -> None:
    named = {
        "sdca": {"method": "sdca"},
        "sdca+catalyst": {"method": "sdca", "outer": "catalyst"},
        "saga": {"method": "saga"},
        "point-saga": {"method": "point-saga"},
        "newton": {"method": "newton"},
    }
    columns = "problem", "intercept", "auto, s", "best named", "auto over that", "over no intercept"
    table = Table("automatic", "The automatic choice", *columns)
    for problem in (Problem(data, C=c) for data in sets for c in (1, 100)):
        autos = [timer(problem, intercept=intercept) for intercept in (False, True)]
        times = best_of(autos, 1)
        for intercept in (False, True):
            shared = {"intercept": intercept, "max_seconds": 1.2 * times[intercept]}
            timers = {name: timer(problem, **shared, **given) for name, given in named.items()}
            best = min(timers, key=lambda name: timers[name]())
            auto, rival = best_of([autos[intercept], timers[best]], 1 + 2 * (times[0] < 1))
            times[intercept] = auto = min(auto, times[intercept])
            cost = times[1] / times[0] if intercept else ""
            rivalry = (best, auto / rival) if rival < float("inf") else ("all slower", "")
            table.add(problem.title, "yes" if intercept else "no", auto, *rivalry, cost)


def run_program(*arguments: Any, program: Sequence[Any] = (PROGRAM,)) -> Any:
    command = [*map(str, (*program, *arguments)), "--json", "--quiet"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def paths(sets: list[Data]) -> None:
    columns = "data", "penalty", "path, s", "20 cold runs, s", "ratio"
    table = Table("paths", "A 20-point path, with the defaults", *columns)
    for data, varied in ((data, varied) for data in sets for varied in ("l2", "l1")):
        flags = ["--l1", 1, "--ratio", 0.01] if varied == "l1" else []
        points = run_program("path", data.path, *flags)["points"]
        path = sum(point["solve_seconds"] for point in points)
        cold = sum(
            sumopt.solve(data.X, data.y, l1=p["l1"], l2=p["l2"]).solve_seconds for p in points
        )
        table.add(data.name, varied, path, cold, path / cold)


def python(sets: list[Data]) -> None:
    table = Table("python", "What fit() adds to the C solve", "data", "solve, s", "added, %")
    for data in sets:
        model = sumopt.LogisticRegression()
        fit = partial(model.fit, data.natural, data.y)
        shares = []
        for _ in range(7):
            whole = seconds(fit)
            shares.append((whole / model.solve_seconds_ - 1, model.solve_seconds_))
        added, solve = sorted(shares)[len(shares) // 2]
        table.add(data.name, solve, 100 * added)


warnings.filterwarnings("ignore", "sumopt ended")
