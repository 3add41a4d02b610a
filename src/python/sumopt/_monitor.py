"""The library's callbacks: progress, and the way out of a solve for an exception.

Python runs signal handlers inside whatever callback comes next, and ctypes drops an exception that
leaves a callback. A function cannot catch one that strikes on its entry, before its `try`. So both
callbacks resume a generator that waits inside a `try`.
"""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import GeneratorType
from typing import Any, NamedTuple

from . import _library as abi

# Stops a solve without an exception, which a rank must not raise within a collective call.
CANCEL: ContextVar[threading.Event | None] = ContextVar("CANCEL", default=None)
_SEND, _NEXT = abi.ProgressCallback(GeneratorType.send), abi.InterruptCallback(next)


class Progress(NamedTuple):
    """One line of a trace. Objective and gap are estimates unless `certified`."""

    epochs: float
    seconds: float
    objective: float
    gap: float
    certified: bool
    problem: int


Recorder = Callable[[Progress], object]


def _listen(record: Recorder | None, raised: list[BaseException]) -> Generator[bool, Any, None]:
    """Receives a pointer to the progress, or None for a poll, and yields whether to stop."""
    cancel, stops = CANCEL.get(), False
    while True:
        try:
            stops = bool(raised)
            while True:
                pointer = yield stops
                if pointer and record and not stops:
                    p = pointer.contents
                    numbers = p.epochs, p.seconds, p.objective, p.gap, p.certified > 0, p.problem
                    stops = bool(record(Progress(*numbers)))
                stops = stops or (cancel is not None and cancel.is_set())
        except GeneratorExit:
            return
        except BaseException as exception:
            raised.append(exception)


@contextmanager
def monitoring(options: abi.Options, record: Recorder | None) -> Iterator[None]:
    """An exception from `record` or from a signal handler ends the solve, and is raised here."""
    raised: list[BaseException] = []
    listener = _listen(record, raised)
    next(listener)
    options.interrupt, options.context = _NEXT, listener
    if record:
        options.progress = _SEND
    try:
        yield
    finally:
        listener.close()
        if raised:
            raise raised[0]
