"""Time to a given accuracy, against every peer."""

import multiprocessing
import os
import re
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from multiprocessing.connection import Connection
from statistics import geometric_mean
from typing import Any, Protocol

from peers import Ladder
from picture import draw
from report import LONG, Table, Timed, best_of, seconds

REPEATS = 2
GIVE_UP = 1.2  # times the fastest peer so far; it can no longer be the fastest
PATIENCE = 40  # times our own time, before any peer has finished
LONGEST = 20  # seconds; where we take longer than half of that, twice our time

Peer = Callable[[Any], Ladder]


class Problem(Protocol):
    accuracy: float

    @property
    def title(self) -> str: ...

    def answer(self) -> Any:
        """sumopt's, with its defaults."""

    def error(self, answer: Any, /) -> float: ...


def _run(fit: Callable[[Any], Any], setting: Any) -> Timed[Any]:
    start = time.perf_counter()
    answer = fit(setting)
    return answer if isinstance(answer, Timed) else Timed(answer, time.perf_counter() - start)


def _climb(problem: Problem, peer: Peer, limit: float, pipe: Connection) -> None:
    """Find the loosest setting that is accurate enough, and send its best time."""
    os.setpgid(0, 0)  # so that a process which the peer starts ends with it
    warnings.simplefilter("ignore")
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)
    try:
        fit, settings = peer(problem)
        pipe.send(None)
        trials: dict[int, tuple[float, bool]] = {}

        def attempt(rung: int) -> bool:
            run = _run(fit, settings[rung])
            pipe.send(None)
            trials[rung] = run.seconds, problem.error(run.answer) <= problem.accuracy
            pipe.send(None)
            return trials[rung][1] or run.seconds > limit

        # Three rungs at a time, then back for the two that were passed over.
        top = next((rung for rung in range(2, len(settings), 3) if attempt(rung)), None)
        if top is None:
            pipe.send("does not reach it")
            return
        if not trials[top][1]:
            pipe.send(f"over {limit:.3g}")
            return
        while top and top - 1 not in trials and attempt(top - 1) and trials[top - 1][1]:
            top -= 1
        took = trials[top][0]
        for _ in range(REPEATS - 1 if took < min(limit, LONG) else 0):
            took = min(took, _run(fit, settings[top]).seconds)
            pipe.send(None)
        pipe.send(took)
    except ImportError:
        pipe.send("not installed")
    except Exception as error:
        pipe.send(f"fails: {type(error).__name__}")


def time_peer(problem: Problem, peer: Peer, limit: float) -> float | str:
    """In a process of its own, so that a crash or an endless run costs only that peer."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(
        target=_climb, args=(problem, peer, limit, sender)
    )
    process.start()
    sender.close()
    result: Any = None
    wait = 120.0  # to import, convert and compile
    try:
        while result is None:
            result = receiver.recv() if receiver.poll(wait) else f"over {limit:.3g}"
            wait = 2 * limit + 1  # a run may overshoot by three settings
    except EOFError:
        result = "crashes"
    finally:
        assert process.pid
        os.killpg(process.pid, signal.SIGKILL)
        process.join()
    return result if isinstance(result, float) else str(result)


def time_answer(problem: Problem) -> float:
    return seconds(problem.answer)


def race(
    name: str,
    problems: Iterable[Problem],
    peers_for: Callable[[Any], Mapping[str, Peer]],
    chosen: str,
    time_ours: Callable[[Any], float] = time_answer,
) -> None:
    details = Table(f"{name}-all", "Seconds of each peer", "problem", "peer", "seconds")
    rows = []
    for problem in problems:
        if (error := problem.error(problem.answer())) > problem.accuracy:
            raise RuntimeError(f"{problem.title}: sumopt's own error is {error:.1e}")
        ours = partial(time_ours, problem)
        (our_best,), times = best_of([ours], REPEATS), dict[str, float]()
        patience = min(PATIENCE * our_best + 1, max(LONGEST, 2 * our_best))
        for title, peer in peers_for(problem).items():
            if not re.search(chosen, title):
                continue
            limit = GIVE_UP * min(times.values(), default=patience)
            result = time_peer(problem, peer, limit)
            details.add(problem.title, title, result)
            if isinstance(result, float):
                times[title] = result
        if our_best < LONG:  # once more, in case the first runs met a noisy spell
            our_best = min(our_best, ours())
        details.add(problem.title, "sumopt", our_best)
        winner = min(times, key=times.__getitem__, default="none")
        rows.append((problem.title, our_best, winner, times.get(winner, float("nan"))))

    columns = "problem", "sumopt, s", "fastest peer", "its time, s", "ratio"
    table = Table(name, "Time to the accuracy, set-up and certificate included", *columns)
    for row in rows:
        table.add(*row, row[3] / row[1])
    ratios = {row[0]: row[3] / row[1] for row in rows if row[2] != "none"}
    if ratios:
        table.add("geometric mean", "", "", "", geometric_mean(list(ratios.values())))
        draw(name, ratios)
