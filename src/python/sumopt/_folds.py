"""The library's cross-validation, on folds that the caller gives or leaving one row out."""

import ctypes as c
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _library as abi
from ._library import lib
from ._loan import Floats, Loan
from ._model import Model
from ._solve import Problem, at_penalties, end_to_end, room_for
from ._warnings import warn_of


class Fold(NamedTuple):
    """A row counts as often as it is listed."""

    train: NDArray[np.intp]
    test: NDArray[np.intp]


class Trials(NamedTuple):
    """Arrays by fold, path and point."""

    metrics: Any  # records of sumopt_metrics
    epochs: NDArray[np.int64]
    models: NDArray[Any]  # None unless they were asked for
    best: int  # the point that the library chooses, counted through the paths

    def at_points(self, points: NDArray[np.intp]) -> list[NDArray[Any]]:
        return [array[..., points] for array in (self.metrics, self.epochs, self.models)]


def cross_validate(
    X: Any,
    y: ArrayLike,
    folds: list[Fold],
    l1: ArrayLike,
    l2: ArrayLike,
    *,
    summed: bool = False,
    keeps_models: bool = False,
    rule: str = "best",
    **settings: Any,
) -> Trials:
    """`l1` and `l2` are by path and point. `y` is one target, or has a row for each path.

    `summed` penalties go with the sum of a fold's losses, and not with their mean.
    """
    pairs, targets, loan = np.stack(np.broadcast_arrays(l1, l2), 2), end_to_end(y), Loan()
    problem = at_penalties(X, targets[0], pairs.reshape(-1, 2), settings)
    splits = [
        abi.Split(*(loan.address(rows, np.int64) for rows in fold), *map(len, fold))
        for fold in folds
    ]
    shape = *pairs.shape[:2], len(folds)
    count = int(np.prod(shape))
    handles, selection = (c.c_void_p * count)(), c.POINTER(abi.Selection)()
    reports, metrics = room_for(abi.Report, count), room_for(abi.Metrics, count)
    search = abi.Search(
        size=c.sizeof(abi.Search),
        points=count // len(folds),
        penalties=loan.address(pairs),
        folds=len(folds),
        splits=(abi.Split * len(folds))(*splits),
        paths=len(pairs),
        target_per_path=len(targets) > 1,
        summed=summed,
        models=handles if keeps_models else None,
        reports=reports,
        metrics=metrics,
        rule=abi.value_of("rule", rule),
    )
    try:
        models = problem.run(lib.sumopt_select, handles, c.byref(search), c.byref(selection))
        best = selection[0].best
    finally:
        lib.sumopt_selection_free(selection)
    warn_of(reports, problem.options)
    epochs = np.array([report.epochs for report in reports])
    kept = np.array(models) if keeps_models else np.full(count, None)
    arrays = np.frombuffer(metrics, abi.Metrics), epochs, kept
    records, epochs, kept = (np.moveaxis(array.reshape(shape), 2, 0) for array in arrays)
    return Trials(records, epochs, kept, best)


def leave_one_out(
    X: Any, ys: ArrayLike, l2: Floats, *, keeps_models: bool, **settings: Any
) -> tuple[Floats, list[Model]]:
    """Ridge regression's residual on each row when fitted without it, by row, target and l2; and
    the fits on all rows, by target and then l2. `ys` has a row for each target."""
    targets, loan = end_to_end(ys), Loan()
    residuals = np.empty((*targets.T.shape, len(l2)))
    handles = (c.c_void_p * residuals[0].size)()
    arguments = len(targets), len(l2), loan.address(l2), loan.address(residuals)
    models = Problem(X, y=targets[0], loss="squared", **settings).run(
        lib.sumopt_leave_one_out, handles, *arguments, handles if keeps_models else None
    )
    return residuals, models
