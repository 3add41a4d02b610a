"""A finite sum of the user's own."""

import ctypes as c
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _library as abi
from ._library import call, lib
from ._monitor import Progress, Recorder, monitoring
from ._solve import make_options, read_report
from ._warnings import warn_of

Floats = NDArray[np.float64]
_Doubles = c.POINTER(c.c_double)
_Term = c.CFUNCTYPE(c.c_double, c.c_void_p, c.c_int64, _Doubles, _Doubles)
_Prox = c.CFUNCTYPE(None, c.c_void_p, c.c_int64, c.c_double, _Doubles)


class _Sum(c.Structure):
    _fields_ = abi.fields(
        (c.c_size_t, "size"),
        (c.c_int64, "terms dimension"),
        (c.c_void_p, "context value gradient prox penalty penalty_prox"),
        (c.c_double, "smoothness"),
        (c.c_int64, "fixed_batch"),
        (c.c_void_p, "support_offsets support term"),
        (c.c_int, "nonconvex"),
    )


@dataclass
class Minimum:
    """A point and the report of its solve. `gap` is None where no certificate exists."""

    x: Floats = field(repr=False)
    status: str
    objective: float
    gap: float | None
    epochs: int
    method: str
    first_method: str
    mode: str
    threads: int
    solve_seconds: float
    memory: int
    trace: list[Progress] = field(repr=False)
    plan: dict[str, Any] = field(repr=False)


def _address(function: Any) -> int | None:
    """Of a ctypes or Numba function; None for a plain one."""
    compiled = getattr(function, "ctypes", function)
    is_compiled = isinstance(compiled, c._CFuncPtr)  # type: ignore[attr-defined, unused-ignore]
    return c.cast(compiled, c.c_void_p).value if is_compiled else None


class _Interpreted:
    """Plain functions as callbacks. The first exception ends the solve, and is kept."""

    def __init__(self, context: Any, lengths: Callable[[int], int]) -> None:
        self._context, self._lengths = context, lengths
        self.raised: BaseException | None = None
        self.callbacks: list[Any] = []

    def _guard(self, kind: Any, function: Callable[..., Any]) -> int | None:
        def guarded(*arguments: Any) -> Any:
            try:
                return np.nan if self.raised else function(*arguments)
            except BaseException as exception:
                self.raised = exception
                return np.nan

        self.callbacks.append(kind(guarded))
        return _address(self.callbacks[-1])

    def _view(self, pointer: Any, i: int) -> Floats:
        return np.ctypeslib.as_array(pointer, (self._lengths(i),))

    def term(self, function: Any) -> int | None:
        def evaluate(_: Any, i: int, x: Any, gradient: Any) -> float:
            point = self._view(x, i)
            point.flags.writeable = False
            return float(function(self._context, i, point, self._view(gradient, i)))

        return self._guard(_Term, evaluate)

    def prox(self, function: Any) -> int | None:
        def move(_: Any, i: int, step: float, x: Any) -> None:
            function(self._context, i, step, self._view(x, i))

        return self._guard(_Prox, move)


def _read_support(support: Any, dimension: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    pattern = support.tocsr() if sp.issparse(support) else sp.csr_array(np.asarray(support))
    if pattern.ndim != 2 or pattern.shape[1] != dimension:
        raise ValueError(f"support has the shape {pattern.shape}, but w0 has {dimension} numbers")
    return (
        np.require(pattern.indptr, np.int64, ["C", "A"]),
        np.require(pattern.indices, np.int32, ["C", "A"]),
    )


def minimize(
    term: Any,
    w0: ArrayLike,
    *,
    support: Any = None,
    terms: int | None = None,
    context: Any = None,
    prox: Any = None,
    smoothness: float = 0,
    nonconvex: bool = False,
    progress: Recorder | None = None,
    **settings: Any,
) -> Minimum:
    """Minimize  mean f_i(w) + l1 |w|_1 + (l2/2) |w|^2,  from w0. Both penalties default to 0.

    `term(context, i, x, gradient)` returns f_i and fills all of `gradient`. It is a ctypes or Numba
    function with that C signature and an address for `context`; or, slowly, a plain function of
    arrays with any `context`. So is the optional `prox(context, i, step, x)`.

    `support` is a sparse matrix with a row for each term. `x` and `gradient` then have only the
    coordinates that the row stores, in their stored order. Without it, give the number of `terms`.

    With `nonconvex`, the run ends as `unproved` at a stationary point. `settings` and `progress`
    are as for `solve`.
    """
    w = np.array(w0, np.float64, order="C")
    if w.ndim != 1:
        raise ValueError(f"w0 must be a vector, and has the shape {w.shape}")
    if not callable(term) or not (prox is None or callable(prox)):
        raise TypeError("term and prox must be functions")
    given = _Sum(c.sizeof(_Sum), terms or 0, len(w), smoothness=smoothness, nonconvex=nonconvex)
    if support is not None:
        offsets, indices = _read_support(support, len(w))
        if terms not in (None, len(offsets) - 1):
            raise ValueError(f"support has {len(offsets) - 1} rows, but terms is {terms}")
        given.terms = len(offsets) - 1
        given.support_offsets, given.support = offsets.ctypes.data, indices.ctypes.data
    elif terms is None:
        raise ValueError("give support, or the number of terms")

    plain = _Interpreted(
        context, lambda i: len(w) if support is None else offsets[i + 1] - offsets[i]
    )
    given.term = _address(term) or plain.term(term)
    given.prox = None if prox is None else _address(prox) or plain.prox(prox)
    if any(map(_address, (term, prox))):
        given.context = context
    if plain.callbacks:  # threads would only compete for the interpreter
        settings.setdefault("threads", 1)

    options, report, trace = make_options(settings), abi.Report(c.sizeof(abi.Report)), []

    def record(line: Progress) -> object:
        trace.append(line)
        return plain.raised or (progress and progress(line))

    try:
        with monitoring(options, record):
            call(lib.sumopt_minimize, c.byref(given), c.byref(options), w.ctypes, c.byref(report))
    finally:
        if plain.raised:
            raise plain.raised
    if not nonconvex or abi.name_of("status", report.status) != "unproved":
        warn_of([report], options)
    return Minimum(w, trace=trace, **read_report(report, Minimum))
