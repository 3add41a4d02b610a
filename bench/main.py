"""sumopt's benchmarks. Run nothing else meanwhile. Tables and plots go to build/bench."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import cores
import cv
import estimators
import jobs
import labels
import ourselves
import own_sums
import programs
import published
import regressions
import scale
import sequences
import studies
from first_solve import time_first_solve
from peers import peers_for
from problems import GENERATED, RESULTS, Data, Problem, generate, lasso
from race import race, time_answer
from specialists import specialists_for

PROBLEMS: dict[str, Callable[[Data], Problem]] = {
    "logistic": Problem,
    "logistic-100": lambda data: Problem(data, C=100),
    "squared-hinge": lambda data: Problem(data, "squared-hinge"),
    "hinge": lambda data: Problem(data, "hinge", accuracy=1e-4),
    "l1-logistic": lambda data: Problem(data, is_l1=True),
    "lasso": lasso,
    "multinomial": lambda data: Problem(data, "multinomial"),
}

HEADLINES = "logistic", "logistic-100"  # sumopt is timed in a fresh process

JOBS = {"field": jobs.FIELD, "models": jobs.MODELS}
DUELS: dict[str, Callable[[str], None]] = {
    "cv": cv.cv,
    "own-sums": own_sums.own_sums,
    "regressions": regressions.regressions,
}

SUITES: dict[str, Callable[[list[Data]], None]] = {
    "threads": cores.threads,
    "critical": cores.critical,
    "textbook": studies.textbook,
    "projections": studies.projections,
    "epochs": ourselves.epochs,
    "workers": ourselves.workers,
    "losses": ourselves.losses,
    "automatic": ourselves.automatic,
    "paths": ourselves.paths,
    "python": ourselves.python,
    "estimators": estimators.estimators,
    "labels": labels.labels,
    "sequences": sequences.sequences,
    "published": published.published,
    "programs": programs.command_line,
    "tables": programs.tables,
    "memory": programs.memory,
    "growth": programs.growth,
    "budget": scale.budget,
    "ranks": scale.ranks,
    "drop-in": programs.drop_in,
}


def main() -> None:
    parser = argparse.ArgumentParser("./run bench", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="LIBSVM files; default: generated")
    parser.add_argument(
        "--suite",
        action="append",
        choices=[*PROBLEMS, *JOBS, *DUELS, *SUITES],
        help="a problem on which to race the peers, a set of jobs on data of their own, "
        "or a measurement of sumopt itself; "
        "may be repeated; default: logistic and threads",
    )
    parser.add_argument("--peers", default="", metavar="REGEX", help="race only these")
    parser.add_argument("--jobs", default="", metavar="REGEX", help="of a set, run only these")
    arguments = parser.parse_args()
    suites = arguments.suite or ["logistic", "threads"]
    RESULTS.mkdir(parents=True, exist_ok=True)
    files = arguments.files
    if not files and set(suites) - {*JOBS, *DUELS}:
        files = [generate(name, shape) for name, shape in GENERATED.items()]
    try:
        sets = [Data(path) for path in files]
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    for suite in suites:
        if suite in PROBLEMS:
            timer = time_first_solve if suite in HEADLINES else time_answer
            race(suite, map(PROBLEMS[suite], sets), peers_for, arguments.peers, timer)
        elif suite in JOBS:
            made = (make(t) for t, make in JOBS[suite].items() if re.search(arguments.jobs, t))
            race(suite, made, specialists_for, arguments.peers)
        elif suite in DUELS:
            DUELS[suite](arguments.jobs)
        else:
            SUITES[suite](sets)
    print(f"\nTables and plots are in {RESULTS}")


if __name__ == "__main__":
    main()
