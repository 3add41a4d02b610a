"""What more cores give on whole jobs with the defaults: by the clock, and by counts."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from statistics import geometric_mean
from typing import Any

import jobs
import sumopt
from problems import Data, Problem
from report import Table, best_of, seconds

CPUS = sorted(os.sched_getaffinity(0))
MANY_WORKERS = 64

Solve = Callable[..., sumopt.Result]


def _first_point(job: jobs.Job, **settings: Any) -> sumopt.Result:
    """Its report has the CPU times of the whole path."""
    settings |= {"loss": job.loss, "intercept": job.intercept, "groups": job.groups}
    return sumopt.path(job.X, job.y, l1=job.l1, l2=job.l2, tol=job.accuracy, **settings)[0]


JOBS = (
    "lasso path, square",
    "Poisson path",
    "multinomial path",
    "linear probe, 100 classes",
    "multinomial, word counts",
    "L1 logistic path, text",
    "group lasso, wide",
)


def _solves(sets: list[Data]) -> Iterator[tuple[str, Solve]]:
    for data in sets:
        yield data.name, Problem(data).solve
        if not data.is_dense:
            yield f"{data.name}, hinge", Problem(data, "hinge", accuracy=1e-4).solve
            yield f"{data.name}, SAGA", partial(Problem(data).solve, method="saga")
    for title in JOBS:
        yield title, partial(_first_point, (jobs.FIELD | jobs.MODELS)[title](title))


@contextmanager
def _busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            os.sched_setaffinity(process.pid, CPUS[-1:])
            yield
        finally:
            process.kill()


def _timer(solve: Solve, threads: int, copies: int = 1) -> Callable[[], float]:
    def run_copies() -> None:
        with ThreadPoolExecutor(copies) as pool:
            list(pool.map(lambda _: solve(threads=threads), range(copies)))

    return lambda: seconds(run_copies) / copies


def threads(sets: list[Data]) -> None:
    """A serial run on each core at once shows what the machine itself gives."""
    title = f"{len(CPUS)} threads over one"
    columns = "job", "one thread, s", "alone", "beside a busy process", "separate runs"
    table, rows = Table("threads", title, *columns), []
    for name, solve in _solves(sets):
        timers = _timer(solve, 1), _timer(solve, len(CPUS)), _timer(solve, 1, len(CPUS))
        one, together, apart = best_of(timers, 3)
        with _busy_process():
            busy_one, busy_together = best_of(timers[:2], 3)
        rows.append([one / together, busy_one / busy_together, one / apart])
        table.add(name, one, *rows[-1])
    table.add("geometric mean", "", *map(geometric_mean, zip(*rows, strict=True)))


def critical(sets: list[Data]) -> None:
    """For `./run count`, whose library reports basic blocks in place of nanoseconds."""
    title = f"Basic blocks, on {MANY_WORKERS} workers of a simulated machine"
    columns = "job", "serial, millions", "over the critical path", "all workers', over serial"
    table = Table("critical", title, *columns)
    os.environ["HWLOC_SYNTHETIC"] = f"core:{MANY_WORKERS} pu:1"
    for name, solve in _solves(sets):
        one, many = (solve(threads=count, measure_cpu=True) for count in (1, MANY_WORKERS))
        serial = one.cpu_seconds
        table.add(name, 1000 * serial, serial / many.critical_seconds, many.cpu_seconds / serial)
    del os.environ["HWLOC_SYNTHETIC"]
