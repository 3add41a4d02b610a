"""Arrays in, arrays out: the whole of the C library's training interface."""

import ctypes as c
import os
import signal
import threading
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray
from sklearn.exceptions import ConvergenceWarning

from . import _library as abi
from ._library import call, lib

Floats = NDArray[np.float64]
_PROBABILITIES = 2
# Stops the solves of a thread that cannot receive Ctrl-C itself.
CANCEL: ContextVar[threading.Event | None] = ContextVar("CANCEL", default=None)


class Progress(NamedTuple):
    """One line of a trace. Objective and gap are estimates unless `certified`."""

    epochs: float
    seconds: float
    objective: float
    gap: float
    certified: bool
    problem: int


@dataclass
class Result:
    """A model and the report of its solve. `gap` is None where no certificate exists."""

    coef: Floats = field(repr=False)
    intercept: Floats
    classes: Floats | None
    status: str
    objective: float
    gap: float | None
    epochs: int
    method: str
    first_method: str
    outer: str
    mode: str
    isa: str
    pin: str
    threads: int
    l1: float
    l2: float
    solve_seconds: float
    epoch_seconds: float
    trace: list[Progress] = field(repr=False)


class _Loan:
    """Keeps alive the arrays that the library borrows."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def address(self, values: ArrayLike, dtype: DTypeLike = np.float64) -> int:
        self._arrays.append(np.require(values, dtype, ["C", "A"]))
        return self._arrays[-1].ctypes.data

    def vector(self, name: str, values: ArrayLike | None, length: int) -> int | None:
        if values is None:
            return None
        if np.shape(values) != (length,):
            raise ValueError(f"{name} must have shape ({length},), not {np.shape(values)}")
        return self.address(values)

    def matrix(self, x: Any) -> abi.Data:
        x = x.tocsr() if sp.issparse(x) else np.asarray(x)
        if x.ndim != 2 or x.dtype.kind == "c":
            raise ValueError(f"X must be a real matrix, not {x.dtype} of shape {x.shape}")
        is_single = x.dtype == np.float32
        dtype = np.float32 if is_single else np.float64
        data = abi.Data(c.sizeof(abi.Data), *x.shape, value_type=int(is_single))
        if not sp.issparse(x):
            data.values = self.address(x, dtype)
            return data
        if x.indptr[-1] > min(len(x.indices), len(x.data)):
            raise ValueError("X.indptr points past the end of X.indices or X.data")
        data.offset_type = int(x.indptr.dtype == np.int32)
        data.offsets = self.address(x.indptr, np.int32 if data.offset_type else np.int64)
        data.indices = self.address(x.indices, np.int32)
        data.values = self.address(x.data, dtype)
        return data


@contextmanager
def _model(loss: int, classes: Floats, coef: ArrayLike, intercept: ArrayLike) -> Iterator[Any]:
    weights, loan, handle = np.atleast_2d(coef), _Loan(), c.c_void_p()
    one_each = len(classes) > 2 or abi.name_of("loss", loss) in ("multinomial", "crammer-singer")
    vectors = len(classes) if one_each else 1
    if weights.ndim != 2 or len(weights) != vectors:
        raise ValueError(f"expected {vectors} row(s) of coefficients, not shape {weights.shape}")
    intercepts = loan.address(np.broadcast_to(intercept, vectors))
    shape = len(classes), loan.address(classes), weights.shape[1]
    call(lib.sumopt_model_create, loss, *shape, loan.address(weights), intercepts, c.byref(handle))
    try:
        yield handle
    finally:
        lib.sumopt_model_free(handle)


def probabilities(loss: str, coef: Floats, intercept: Floats, x: Any) -> Floats:
    """Each row's probability of each class, under a logistic or multinomial model."""
    classes, loan = np.arange(max(2, len(coef)), dtype=np.float64), _Loan()
    data = loan.matrix(_canonical(x))
    result = np.empty((data.rows, len(classes)))
    with _model(abi.value_of("loss", loss), classes, coef, intercept) as model:
        call(lib.sumopt_predict, model, c.byref(data), _PROBABILITIES, result.ctypes.data)
    return result


def _canonical(x: Any) -> Any:
    """The same matrix with sorted, distinct indices; the caller's is never changed."""
    if sp.issparse(x) and not (x := x.tocsr()).has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    return x


@contextmanager
def _catch_interrupt(options: abi.Options) -> Iterator[None]:
    """Turn Ctrl-C into a request to stop, since an exception cannot cross the C frames."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        if cancel := CANCEL.get():
            options.interrupt = abi.InterruptCallback(lambda _: cancel.is_set())
        yield
        return
    caught: list[Any] = []
    options.interrupt = abi.InterruptCallback(lambda _: len(caught))
    signal.signal(signal.SIGINT, lambda _, frame: caught.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        previous(signal.SIGINT, caught[0])


def _make_options(settings: Mapping[str, Any]) -> abi.Options:
    options = abi.Options()
    lib.sumopt_options_init(c.byref(options), c.sizeof(options))
    plain = (c.c_int, c.c_int64, c.c_uint64, c.c_double)
    known = {name for name, kind, *_ in abi.Options._fields_ if kind in plain}
    for name, value in settings.items():
        if name not in known - {"size", "class_weight_count"}:
            raise TypeError(f"solve() got an unexpected option {name!r}")
        if value is None:
            continue
        if name in abi.CHOICES:
            value = abi.value_of(name, value)
        elif isinstance(value, np.generic):
            value = value.item()
        try:
            setattr(options, name, value)
        except TypeError as error:
            raise ValueError(f"{name} cannot be {value!r}") from error
        if value == value and getattr(options, name) != value:
            raise ValueError(f"{name} is out of range: {value!r}")
    return options


def _read_result(model: Any, features: int, report: abi.Report, trace: list[Progress]) -> Result:
    vectors, classes = lib.sumopt_model_vectors(model), lib.sumopt_model_classes(model)
    coef = np.empty((vectors, features))
    for k, row in enumerate(coef):
        lib.sumopt_model_coef(model, k, 0, features, row.ctypes.data)
    fields = {
        name: getattr(report, name) for name in Result.__annotations__ if hasattr(report, name)
    }
    for name in fields:
        if (choice := name.removeprefix("first_")) in abi.CHOICES:
            fields[name] = abi.name_of(choice, fields[name])
    fields["gap"] = None if np.isnan(report.gap) else report.gap
    return Result(
        coef=coef,
        intercept=np.array(lib.sumopt_model_intercepts(model)[:vectors]),
        classes=np.array(lib.sumopt_model_labels(model)[:classes]) if classes else None,
        trace=trace,
        **fields,
    )


def solve(
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    class_weight: Mapping[float, float] | str | None = None,
    penalty_factors: ArrayLike | None = None,
    warm_start: Result | tuple[ArrayLike, ArrayLike] | None = None,
    **settings: Any,
) -> Result:
    """Minimize  mean loss + l1 |w|_1 + (l2/2) |w|^2  over w and a free intercept.

    `settings` are the fields of the C library's `sumopt_options`, with choices given by name:
    `loss="hinge", C=10, method="sdca", mode="lockfree", threads=8, tol=1e-6`. `warm_start` is an
    earlier result or a pair (coef, intercept). `check_every=1` certifies each line of the trace.
    """
    loan, options, trace = _Loan(), _make_options(settings), list[Progress]()
    data = loan.matrix(X)
    data.labels = loan.vector("y", y, data.rows)
    data.weights = loan.vector("sample_weight", sample_weight, data.rows)
    options.penalty_factors = loan.vector("penalty_factors", penalty_factors, data.features)
    if isinstance(class_weight, Mapping):
        options.class_weight_count = len(class_weight)
        options.class_weight_labels = loan.address(list(class_weight))
        options.class_weights = loan.address(list(class_weight.values()))
    elif class_weight == "balanced":
        options.balance_classes = 1
    elif class_weight is not None:
        raise ValueError(f"class_weight must be 'balanced' or a dict, not {class_weight!r}")

    def record(_: Any, pointer: Any) -> int:
        p = pointer.contents
        trace.append(Progress(p.epochs, p.seconds, p.objective, p.gap, p.certified > 0, p.problem))
        return 0

    options.progress = abi.ProgressCallback(record)
    model, report = c.c_void_p(), abi.Report(c.sizeof(abi.Report))
    with ExitStack() as stack:
        stack.callback(lib.sumopt_model_free, model)
        if warm_start is not None:
            if isinstance(warm_start, Result):
                warm_start = warm_start.coef, warm_start.intercept
            name = abi.name_of("loss", options.loss)
            is_regression = name == "squared" or name.endswith("insensitive")
            classes = np.arange(0.0 if is_regression else max(2, len(np.atleast_2d(warm_start[0]))))
            options.warm_start = stack.enter_context(_model(options.loss, classes, *warm_start))
        with _catch_interrupt(options):
            _train(X, loan, data, options, model, report)
        result = _read_result(model, data.features, report, trace)
    if result.status != "converged" and (options.tol > 0 or result.status != "max_epochs"):
        message = f"sumopt ended as {result.status} after {result.epochs} epochs, before tol"
        if report.stall_feature:
            message += f"; column {report.stall_feature - 1} is beyond double precision"
        if report.inconsistent:
            message += f"; the system {'seems' if result.gap is None else 'is'} inconsistent"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if report.separable:
        message = "the classes are separable, wholly or in part: the weights grow without limit"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _train(
    x: Any, loan: _Loan, data: abi.Data, options: abi.Options, model: Any, report: abi.Report
) -> None:
    """The library finds unsorted indices at no extra cost, so SciPy looks only then."""
    try:
        call(lib.sumopt_train, *map(c.byref, (data, options, model, report)))
    except ValueError:
        if not sp.issparse(x) or x.tocsr().has_canonical_format:
            raise
        tidy = loan.matrix(_canonical(x))
        tidy.labels, tidy.weights = data.labels, data.weights
        call(lib.sumopt_train, *map(c.byref, (tidy, options, model, report)))


class _Dataset:
    """Frees the reader's memory when the last array over it is gone."""

    def __init__(self, handle: c.c_void_p) -> None:
        weakref.finalize(self, lib.sumopt_dataset_free, handle)

    def array(self, address: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
        memory: Any = (c.c_char * (count * np.dtype(dtype).itemsize)).from_address(address)
        memory.owner = self
        return np.frombuffer(memory, dtype)


def load_svmlight(
    path: str | os.PathLike[str],
    *,
    n_features: int | None = None,
    dtype: DTypeLike = np.float64,
    zero_based: bool | None = None,
    threads: int = 0,
) -> tuple[sp.csr_matrix, NDArray[Any]]:
    """Read an uncompressed LIBSVM file in parallel, as (X, y). Word labels give strings."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    source = abi.Source(c.sizeof(abi.Source), os.fsencode(path), format=abi.LIBSVM_FORMAT)
    source.value_type, source.threads = int(np.dtype(dtype) == np.float32), threads
    source.zero_based = {None: 0, True: 1, False: -1}[zero_based]
    handle = c.c_void_p()
    call(lib.sumopt_read, c.byref(source), c.byref(handle))
    dataset, data = _Dataset(handle), lib.sumopt_dataset_data(handle).contents
    if n_features is not None and n_features < data.features:
        raise ValueError(f"n_features is {n_features}, but the file has {data.features}")

    offsets = dataset.array(data.offsets, data.rows + 1, np.int64)
    values = dataset.array(data.values, offsets[-1], dtype)
    indices = dataset.array(data.indices, offsets[-1], np.int32)
    x = sp.csr_matrix((values, indices, offsets), (data.rows, n_features or data.features))
    y = dataset.array(data.labels, data.rows, np.float64).copy()
    if lib.sumopt_schema_label(data.schema, 0):
        words = [lib.sumopt_schema_label(data.schema, k).decode() for k in range(int(y.max()) + 1)]
        return x, np.array(words)[y.astype(int)]
    return x, y
