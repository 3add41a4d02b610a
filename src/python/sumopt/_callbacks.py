"""scikit-learn's callbacks, which it has from 1.9: a task for the fit, and one for each epoch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ._monitor import Progress

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:
    CallbackSupportMixin = type("CallbackSupportMixin", (), {})

__all__ = ["CallbackSupportMixin", "epoch_tasks", "run_as_task"]


def run_as_task(estimator: Any, fit: Callable[[], None], X: Any, y: Any, weights: Any) -> None:
    if not hasattr(estimator, "_skl_callbacks"):
        return fit()

    def run(estimator: Any) -> None:
        task = estimator._init_callback_context(max_subtasks=None)
        metadata = None if weights is None else {"sample_weight": weights}
        given = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
        task.call_on_fit_task_begin(**given)
        fit()
        task.call_on_fit_task_end(**given, reconstruction_attributes={})

    with_callbacks(run)(estimator)


@contextmanager
def epoch_tasks(estimator: Any) -> Iterator[Callable[[Progress], bool] | None]:
    """A `progress` for `solve`. The last task spans the time after the last epoch."""
    if not (parent := getattr(estimator, "_callback_fit_ctx", None)):
        yield None
        return

    def begin() -> Any:
        return parent.subcontext(task_name="epoch").call_on_fit_task_begin(estimator=estimator)

    task = begin()

    def advance(_: Progress) -> bool:
        nonlocal task
        stops = task.call_on_fit_task_end(estimator=estimator)
        task = begin()
        return bool(stops)

    yield advance
    task.call_on_fit_task_end(estimator=estimator)
