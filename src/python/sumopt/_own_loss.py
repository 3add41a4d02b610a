"""A loss of one's own, as the library's callback."""

import ctypes as c
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import _library as abi
from ._loan import Floats

OWN = "own"  # in Result.loss
_OUTPUTS = "values", "first derivatives", "second derivatives"
_ARGUMENTS = len(abi.EvaluateCallback._argtypes_)
_FUNCTION_POINTER = abi.EvaluateCallback.__mro__[1]  # ctypes has no public name for it


def kept_as(loss: str) -> str:
    """The loss of a result's model. That of one's own predicts scores, as least squares does."""
    return "squared" if loss == OWN else loss


@dataclass(frozen=True)
class Loss:
    """A convex, differentiable loss of a row's score, for `solve` and `path`.

    `evaluate(labels, scores)` gets arrays of thousands of rows, and returns three of that shape:
    the losses, and their first and second derivatives in the score.

    It may instead be a ctypes function or a Numba cfunc with the signature of
    `sumopt_own_loss.evaluate`, which then gets the address `context`.
    """

    evaluate: Any
    context: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.evaluate):
            raise TypeError(f"evaluate must be a function, not {type(self.evaluate)}")
        if (compiled := self._compiled) is None and self.context is not None:
            raise TypeError("only a compiled function takes a context")
        if (kinds := getattr(compiled, "argtypes", None)) and len(kinds) != _ARGUMENTS:
            raise TypeError(f"a compiled loss takes {_ARGUMENTS} arguments, not {len(kinds)}")

    @property
    def _compiled(self) -> Any:
        function = getattr(self.evaluate, "ctypes", self.evaluate)
        return function if isinstance(function, _FUNCTION_POINTER) else None

    @contextmanager
    def _lent(self, options: abi.Options, raised: list[BaseException]) -> Iterator[None]:
        """An exception leaves the outputs NaN, which ends the solve. It is raised here."""
        server = _serve(self.evaluate, raised)
        next(server)
        # No Python function may be entered outside a `try`: see _monitor.py. `max` is written in
        # C, and hands each of its arguments to `key`.
        function = self._compiled or abi.EvaluateCallback(partial(max, key=server.send))
        address = c.cast(function, c.c_void_p)
        options.own_loss = c.pointer(abi.OwnLoss(c.sizeof(abi.OwnLoss), address, self.context))
        try:
            yield
        finally:
            options.own_loss = None
            server.close()
            if raised:
                raise raised[0] from raised[0].__cause__  # without the library's word on NaN


def _serve(evaluate: Callable[..., Any], raised: list[BaseException]) -> Generator[int, Any, None]:
    """Receives the arguments of the callbacks, one by one."""
    while True:
        try:
            while True:
                arguments = []
                for _ in range(_ARGUMENTS):
                    arguments.append((yield 0))
                if not raised:
                    _, count, *addresses = arguments
                    kind = c.c_double * count
                    _answer(evaluate, *(np.frombuffer(kind.from_address(a)) for a in addresses))
        except GeneratorExit:
            return
        except BaseException as exception:
            raised.append(exception)


def _answer(evaluate: Callable[..., Any], labels: Floats, scores: Floats, *outputs: Floats) -> None:
    results = evaluate(labels.copy(), scores.copy())  # which it may keep
    if not isinstance(results, tuple | list) or len(results) != len(outputs):
        raise ValueError(f"a loss must return a tuple of three arrays: its {', '.join(_OUTPUTS)}")
    for name, result, output in zip(_OUTPUTS, results, outputs, strict=True):
        if np.shape(result) != output.shape:
            raise ValueError(
                f"the loss's {name} have shape {np.shape(result)}, but the scores {output.shape}"
            )
        np.copyto(output, result)
