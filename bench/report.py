"""Timing and tables."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from problems import RESULTS

LONG = 2.0  # seconds; noise is a small part of a longer run, so it is timed once

T = TypeVar("T")


@dataclass
class Timed(Generic[T]):
    """From a solver in another process, which has timed itself."""

    answer: T
    seconds: float


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(contenders: Sequence[Callable[[], float]], rounds: int = 5) -> list[float]:
    """Each one's least time. They take turns, so that a noisy spell hits them all."""
    times = [contender() for contender in contenders]
    for _ in range(rounds - 1):
        pairs = zip(times, contenders, strict=True)
        times = [took if took > LONG else min(took, contender()) for took, contender in pairs]
    return times


class Table:
    """A Markdown table that goes to the terminal, row by row, and to a file."""

    def __init__(self, name: str, title: str, *columns: str) -> None:
        self._path = RESULTS / f"{name}.md"
        self._path.write_text("")
        self._write(f"\n{title}\n")
        self.add(*columns)
        self._write("|---" * len(columns) + "|")

    def _write(self, line: str) -> None:
        print(line, flush=True)
        with self._path.open("a") as file:
            print(line, file=file)

    def add(self, *cells: Any) -> None:
        texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
        self._write(f"| {' | '.join(texts)} |")
