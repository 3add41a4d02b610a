"""Warnings about how solves ended: one of each kind, however many solves a call makes."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from . import _library as abi

HELD: ContextVar[dict[str, str] | None] = ContextVar("HELD", default=None)  # messages, by kind
_PACKAGE = os.path.dirname(__file__)


@contextmanager
def one_warning_each() -> Iterator[dict[str, str]]:
    """Holds the warnings back until the outermost use ends."""
    if (held := HELD.get()) is not None:
        yield held
        return
    token = HELD.set(held := {})
    try:
        yield held
    finally:
        HELD.reset(token)
    for message in held.values():
        warnings.warn(message, ConvergenceWarning, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    frame, level = sys._getframe(3), 3  # above the generator and its context manager
    while frame.f_back and os.path.dirname(frame.f_code.co_filename) == _PACKAGE:
        frame, level = frame.f_back, level + 1
    return level


def warn_of(reports: Any, options: Any) -> None:
    """An end that the caller asked for needs no warning."""
    tol, loss = options.tol, abi.name_of("loss", options.loss)
    expected = ("converged", "interrupted", *(["max_epochs"] if tol == 0 else []))
    with one_warning_each() as held:
        for report in reports:
            where = f" at l1 = {report.l1:g}, l2 = {report.l2:g}" if len(reports) > 1 else ""
            if (status := abi.name_of("status", report.status)) == "unproved":
                message = (
                    f"sumopt ended as unproved{where}: the stop rests on an estimate, since the "
                    "problem has no duality gap to prove tol with"
                )
                held.setdefault("unproved", message)
            elif status not in expected:
                held.setdefault("unfinished", _unfinished(report, status, where))
            if report.separable:
                cause = "the classes are separable, wholly or in part"
                if loss in ("poisson", "tweedie", "negative-binomial"):
                    cause = "some targets of 0 are separable, as in a level that has only zeros"
                held["separable"] = f"{cause}: the weights grow without limit"


def _unfinished(report: abi.Report, status: str, where: str) -> str:
    message = f"sumopt ended as {status} after {report.epochs} epochs, before tol{where}"
    if report.stall_feature:
        message += f"; column {report.stall_feature - 1} is beyond double precision"
    if report.inconsistent:
        message += f"; the system {'seems' if np.isnan(report.gap) else 'is'} inconsistent"
    return message
