"""Arrays in, arrays out: the whole of the C library's training interface."""

import ctypes as c
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _library as abi
from ._checks import refuse_gaps, row_offsets
from ._labels import has_sparse_coef, lend_labels
from ._library import call, lib
from ._loan import Floats, Loan, canonical, dense
from ._model import Model, classifies, create_model, read_coef, unchanged
from ._monitor import Progress, Recorder, monitoring
from ._names import Origin, label_words, select_columns
from ._own_loss import OWN, Loss, kept_as
from ._ranks import Ranks
from ._tables import Table, read_arguments
from ._warnings import warn_of

# The keywords that are arrays: a field of sumopt_data for each with an entry per row, and a field
# of sumopt_options, with its type, for each with an entry per feature.
_PER_ROW = {"y": "labels", "sample_weight": "weights", "offset": "score_offsets"}
_PER_FEATURE: dict[str, tuple[str, DTypeLike]] = {
    "penalty_factors": ("penalty_factors", np.float64),
    "lower": ("lower_bounds", np.float64),
    "upper": ("upper_bounds", np.float64),
    "groups": ("groups", np.int32),
}


@dataclass
class Result:
    """A model and the report of its solve. `gap` is None where no certificate exists."""

    coef: Any = field(repr=False)  # as in Model
    intercept: Floats
    classes: NDArray[Any] | None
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
    loss: str = "logistic"
    ranks: int = field(default=0, repr=False)
    exchanges: int = field(default=0, repr=False)
    budget: int = field(default=0, repr=False)  # as `memory`, it repeats the run; 0: ample
    # Under measure_cpu=True, of the whole call; on a path, in its first point.
    cpu_seconds: float = field(default=0.0, repr=False)
    critical_seconds: float = field(default=0.0, repr=False)
    serial_seconds: float = field(default=0.0, repr=False)
    plan: dict[str, Any] = field(default_factory=dict, repr=False)  # as in the program's JSON
    _trained: Model | None = field(default=None, repr=False)  # if it has more than its numbers
    _origin: Origin = field(default=Origin(), repr=False)

    def predict_top(
        self, X: Any, k: int, offset: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> tuple[NDArray[Any], Floats]:
        """The k best labels or classes of each row, best first, and their scores."""
        self._origin.check_base(X)
        model = self._to_model()
        X = X if model._schema else select_columns(X, self._origin.columns)
        labels, scores = model.predict_top(X, k, offset, exposure=exposure)
        positions = np.searchsorted(np.asarray(model.classes), labels)
        return np.asarray(self.classes)[positions], scores

    def _classes(self) -> NDArray[Any] | None:
        return self.classes

    def _to_model(self) -> Model:
        if self._trained:
            return unchanged(self._trained, self.coef, self.intercept)
        return create_model(kept_as(self.loss), self.classes, self.coef, self.intercept)


def room_for(kind: type[c.Structure], count: int) -> Any:
    """An array of structs for the library to fill. It takes their size from the first."""
    return (kind * count)(kind(c.sizeof(kind)))


def end_to_end(ys: ArrayLike) -> Floats:
    """Targets as rows. The library finds the others behind the first, which is lent as it is."""
    return np.require(np.atleast_2d(ys), np.float64, ["C", "A"])


def make_options(settings: Mapping[str, Any]) -> abi.Options:
    options = abi.Options()
    lib.sumopt_options_init(c.byref(options), c.sizeof(options))
    plain = (c.c_int, c.c_int64, c.c_uint64, c.c_double)
    known = {name for name, kind, *_ in abi.Options._fields_ if kind in plain}
    for name, value in settings.items():
        if name not in known - {"size", "class_weight_count", "checkpoint_seconds"}:
            raise TypeError(f"there is no option {name!r}")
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


class Problem:
    """The library's data and options, from the arguments of `solve`."""

    def __init__(self, X: Any, *, comm: Any = None, **settings: Any) -> None:
        self._ranks = None if comm is None else Ranks(comm)
        self._origin = Origin.of(X)
        if not self._ranks:
            self._lend(X, **settings)
            return
        with self._ranks.preparing():
            self._lend(canonical(X), **settings)  # since one rank cannot try again alone
        self.options.cluster = c.addressof(self._ranks.cluster)

    def _lend(
        self,
        X: Any,
        *,
        class_weight: Mapping[float, float] | str | None = None,
        warm_start: Any = None,
        progress: Recorder | None = None,
        exposure: ArrayLike | None = None,
        **settings: Any,
    ) -> None:
        settings |= self._origin.by_position(
            {n: settings[n] for n in _PER_FEATURE if n in settings}
        )
        common = [name for name in ("lower", "upper") if np.ndim(settings.get(name, 0)) == 0]
        arrays = {n: settings.pop(n, None) for n in (*_PER_ROW, *_PER_FEATURE) if n not in common}
        if (groups := arrays["groups"]) is not None:
            refuse_gaps("groups", np.asanyarray(groups, dtype=object))
            arrays["groups"] = np.unique(groups, return_inverse=True)[1].reshape(np.shape(groups))
        self._x, self._loan, self._progress = X, Loan(), progress
        self._own = settings["loss"] if isinstance(settings.get("loss"), Loss) else None
        self.options = make_options(settings | {"loss": kept_as(OWN)} if self._own else settings)
        self.loss = abi.name_of("loss", self.options.loss)
        self.data = self._loan.matrix(X)
        arrays["offset"] = row_offsets(arrays["offset"], exposure, self.data.rows)
        self._words: NDArray[Any] | None = None
        if arrays["y"] is not None and label_words(self.data.schema) is not None:
            self.data.schema = None  # a mapped file's words are not those of other labels
        if arrays["y"] is not None and classifies(self.loss):
            self._words = lend_labels(arrays.pop("y"), self.data, self._loan)
        if self._ranks and self._words is not None:
            raise ValueError("with comm, the labels must be numbers")
        for name, member in _PER_ROW.items():
            if arrays.get(name) is not None:  # else a mapped file's own
                setattr(self.data, member, self._loan.vector(name, arrays[name], self.data.rows))
        for name, (member, dtype) in _PER_FEATURE.items():
            address = self._loan.vector(name, arrays.get(name), self.data.features, dtype)
            setattr(self.options, member, address)
        self._weigh_classes(class_weight)
        if warm_start is not None:
            self._start_from(warm_start)

    def _weigh_classes(self, class_weight: Mapping[float, float] | str | None) -> None:
        if isinstance(class_weight, Mapping):
            words = label_words(self.data.schema) if self._words is None else self._words
            if words is not None and any(isinstance(key, str) for key in class_weight):
                class_weight = _by_number(class_weight, words)
            self.options.class_weight_count = len(class_weight)
            self.options.class_weight_labels = self._loan.address(list(class_weight))
            self.options.class_weights = self._loan.address(list(class_weight.values()))
        elif class_weight == "balanced":
            self.options.balance_classes = 1
        elif class_weight is not None:
            raise ValueError(f"class_weight must be 'balanced' or a dict, not {class_weight!r}")

    def _start_from(self, start: Any) -> None:
        is_pair = not isinstance(start, Result | Model)
        coef, intercept = start if is_pair else (start.coef, start.intercept)
        if not is_pair and sp.issparse(coef):
            self._start = start if isinstance(start, Model) else start._to_model()
        else:
            count = max(2, len(coef := np.atleast_2d(dense(coef))))
            classes = np.arange(count) if classifies(self.loss) else None
            self._start = create_model(self.loss, classes, coef, intercept)
        self.options.warm_start = self._start.handle

    def call(self, function: Any, *arguments: Any) -> None:
        """The library finds unsorted indices at no extra cost, so SciPy looks only then."""
        raised: list[BaseException] = []
        try:
            with self._own._lent(self.options, raised) if self._own else nullcontext():
                call(function, c.byref(self.data), c.byref(self.options), *arguments)
        except ValueError:
            if raised or not sp.issparse(self._x) or self._x.tocsr().has_canonical_format:
                raise
            self._x, given = canonical(self._x), self.data
            self.data = self._loan.matrix(self._x)
            for member in (*_PER_ROW.values(), "label_offsets"):
                setattr(self.data, member, getattr(given, member))
            self.call(function, *arguments)

    def run(
        self, function: Any, handles: Any, *arguments: Any, record: Recorder | None = None
    ) -> list[Model]:
        """Call a function that can be interrupted. Returns the models that it left in `handles`."""
        try:
            ranks = self._ranks.solving() if self._ranks else nullcontext()
            with ranks, monitoring(self.options, record):
                self.call(function, *arguments)
        finally:
            models = [Model(handle) for handle in handles if handle]
        return models

    def train(self, function: Any, count: int, *arguments: Any) -> list[Result]:
        """Call a function whose arguments end in `count` models and their reports."""
        handles, reports = (c.c_void_p * count)(), room_for(abi.Report, count)
        traces: list[list[Progress]] = [[] for _ in range(count)]

        def record(line: Progress) -> object:
            traces[line.problem % count].append(line)
            return self._progress and self._progress(line)

        models = self.run(function, handles, *arguments, handles, reports, record=record)
        warn_of(reports, self.options)
        results = list(map(_read_result, models, reports, traces))
        for result, model in zip(results, models, strict=True):
            is_apart = isinstance(self._x, Table) and not self._x._lend().labels  # from its labels
            result._origin = self._origin._replace(reader=model) if is_apart else self._origin
            result.loss = OWN if self._own else result.loss
            if self._words is not None:
                result.classes = self._words[np.asarray(result.classes, dtype=int)]
            has_more = model.loss_parameter or self.data.score_offsets or self.data.schema
            if has_more or has_sparse_coef(model.handle):
                result._trained = model
        return results


def _by_number(class_weight: Mapping[Any, float], words: NDArray[Any]) -> dict[float, float]:
    numbers = {word: number for number, word in enumerate(words.tolist())}
    if unknown := [word for word in class_weight if word not in numbers]:
        raise ValueError(f"class_weight names {unknown[0]!r}, which is no label")
    return {numbers[word]: weight for word, weight in class_weight.items()}


def _read_plan(plan: abi.Plan) -> dict[str, Any]:
    fields = {name: getattr(plan, name) for name, *_ in plan._fields_}
    changes = [
        {"epochs": change.epochs, "reason": abi.name_of("reason", change.reason)}
        | {end: abi.name_of("method", getattr(change, end)) for end in ("from", "to")}
        for change in plan.changes[: plan.change_count]
    ]
    return fields | {
        "sampling": abi.name_of("sampling", plan.sampling) if plan.sampling else None,
        "damping": abi.name_of("damping", plan.damping),
        "skips_rows": bool(plan.skips_rows),
        "changes": changes,
    }


def read_report(report: abi.Report, kind: type) -> dict[str, Any]:
    """The fields that the class `kind` has too, with choices by name."""
    fields = {name: getattr(report, name) for name in kind.__annotations__ if hasattr(report, name)}
    for name in fields:
        if (choice := name.removeprefix("first_")) in abi.CHOICES:
            fields[name] = abi.name_of(choice, fields[name])
    gap = None if np.isnan(report.gap) else report.gap
    return fields | {"gap": gap, "plan": _read_plan(report.plan)}


def _read_result(model: Model, report: abi.Report, trace: list[Progress]) -> Result:
    fields = read_report(report, Result)
    coef = read_coef(model, report.threads)
    return Result(coef, model.intercept, model.classes, trace=trace, loss=model.loss, **fields)


def solve(X: Any, y: ArrayLike | None = None, **settings: Any) -> Result:
    """Minimize  mean loss + l1 |w|_1 + (l2/2) |w|^2  over w and a free intercept.

    Classes are numbers or words. For multi-label data, `y` is a matrix of 0 and 1, dense or
    sparse, with a column per label; or the lists of labels that `load_svmlight` gives.

    `settings` are the fields of the C library's `sumopt_options`, with choices given by name:
    `loss="hinge", C=10, method="sdca", mode="lockfree", threads=8, tol=1e-6`, and also:

    - `loss=Loss(evaluate)`, a convex loss of your own;
    - `sample_weight`, one per row, and `class_weight`, "balanced" or a dict;
    - `offset`, one per row, which is added to its score; or `exposure`, whose logarithm is;
    - `lower` and `upper`, bounds on all weights or one per feature;
    - `groups`, a number or name per feature, which makes the L1 term the group lasso;
    - `warm_start`, an earlier result, a loaded model or a pair (coef, intercept);
    - `progress`, called with each line of the trace; a true result ends the solve;
    - `comm`, an mpi4py communicator, whose ranks all make this call, each with its own rows.

    X can be a pandas, polars, pyarrow or DuckDB table with text, which is read as a CSV file is.
    `y`, `sample_weight`, `offset` and `exposure` can then name its columns, and `missing`,
    `categorical`, `ignore` and `hash_bits` are the program's options.

    A Series or dict of values per feature is matched to the columns of X by name.
    `check_every=1` certifies each line of the trace.
    """
    X, y, settings = read_arguments(X, y, settings)
    return Problem(X, y=y, **settings).train(lib.sumopt_train, 1)[0]


def solve_targets(X: Any, ys: ArrayLike, penalties: ArrayLike, **settings: Any) -> list[Result]:
    """`solve` for each row of `ys`, with its pair (l1, l2). They share the work on X."""
    targets, pairs = end_to_end(ys), np.require(penalties, np.float64, ["C", "A"])
    problem, count = at_penalties(X, targets[0], pairs, settings), len(targets)
    return problem.train(lib.sumopt_train_targets, count, count, pairs.ctypes.data)


def at_penalties(X: Any, y: ArrayLike | None, pairs: Floats, settings: dict[str, Any]) -> Problem:
    return Problem(X, y=y, l1=pairs[:, 0].max(), l2=pairs[:, 1].max(), **settings)


def penalty_grid(X: Any, y: ArrayLike | None, points: int, ratio: float, **settings: Any) -> Floats:
    """The pairs (l1, l2) that `path` chooses."""
    pairs = np.empty((max(0, points), 2))
    Problem(X, y=y, **settings).call(lib.sumopt_penalty_grid, points, ratio, pairs.ctypes.data)
    return pairs


def least_norm(X: Any, y: ArrayLike, fits: list[Result], **settings: Any) -> list[Model]:
    """Each fit of least squares, without the part of its weights that no row sees."""
    models = [create_model("squared", None, fit.coef, fit.intercept) for fit in fits]
    handles = (c.c_void_p * len(models))(*(model.handle for model in models))
    Problem(X, y=y, loss="squared", **settings).run(lib.sumopt_least_norm, [], len(models), handles)
    return models


def path(
    X: Any,
    y: ArrayLike | None = None,
    *,
    l1: ArrayLike | None = None,
    l2: ArrayLike | None = None,
    points: int = 20,
    ratio: float | None = None,
    **settings: Any,
) -> list[Result]:
    """`solve` for a series of penalties, each started from those before.

    `l1`, `l2` or both may be sequences, best with the strongest first; one that is left out is 0.
    If neither is, the library spaces `points` penalties geometrically, down to `ratio` times the
    first. It then varies l1 if `l1` is positive, and l2 otherwise; or both, with `l1_ratio` as
    the share of l1 in their sum.
    """
    X, y, settings = read_arguments(X, y, settings)
    if np.ndim(l1) or np.ndim(l2):  # type: ignore[arg-type]
        if given := [name for name in ("C", "l1_ratio") if settings.get(name)]:
            raise ValueError(
                f"{given[0]} and a sequence of penalties both set the penalty: give only one"
            )
        pairs = _pair_up(0 if l1 is None else l1, 0 if l2 is None else l2)
        problem = at_penalties(X, y, pairs, settings)
    else:
        pairs = penalty_grid(X, y, points, ratio or 0, l1=l1, l2=l2, **settings)
        problem = Problem(X, y=y, l1=l1, l2=l2, **settings)
    return problem.train(lib.sumopt_path, len(pairs), len(pairs), pairs.ctypes.data)


def _pair_up(l1: ArrayLike, l2: ArrayLike) -> Floats:
    shapes = {np.shape(l1), np.shape(l2)} - {()}
    if len(shapes) > 1 or len(shape := shapes.pop()) > 1 or shape == (0,):
        raise ValueError(
            "l1 and l2 must be numbers, or sequences of one length that are not empty, "
            f"not of shapes {np.shape(l1)} and {np.shape(l2)}"
        )
    return np.stack(np.broadcast_arrays(l1, l2), axis=1, dtype=np.float64)
