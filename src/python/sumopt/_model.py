"""The library's models, and their files."""

import ctypes as c
import os
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _library as abi
from ._labels import are_equal, has_sparse_coef, sparse_coef
from ._library import call, lib
from ._loan import Floats, Loan, canonical

_PIECE = 1 << 21  # weights, which take far longer to copy than a thread takes to start


class Model:
    """A model as `load_model` returns it. It cannot be changed: its arrays are copies."""

    def __init__(self, handle: int | None) -> None:
        self.handle = handle
        # At exit, a daemon thread may still be using it.
        weakref.finalize(self, lib.sumopt_model_free, handle).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        with TemporaryDirectory() as folder:
            save_model(self, file := Path(folder, "model"))
            return _unpickle, (file.read_bytes(),)

    @property
    def loss(self) -> str:
        return abi.name_of("loss", lib.sumopt_model_loss(self.handle))

    @property
    def loss_parameter(self) -> float | None:
        """The power, delta or quantile of a loss that has one."""
        return float(lib.sumopt_model_loss_parameter(self.handle)) or None

    @property
    def coef(self) -> Any:
        """One row per weight vector; a CSR matrix for multi-label data or over 4,096 classes."""
        return read_coef(self)

    @property
    def intercept(self) -> Floats:
        return np.array(lib.sumopt_model_intercepts(self.handle)[: self._vectors])

    @property
    def classes(self) -> NDArray[Any] | None:
        """Numbers or words, as in the training data; None for regression."""
        labels = self._labels
        if not labels:
            return None
        if not lib.sumopt_schema_label(schema := self._schema, labels[0]):
            return np.array(labels)
        return np.array([_text(lib.sumopt_schema_label(schema, label)) for label in labels])

    @property
    def feature_names(self) -> list[str] | None:
        """Those of a table, such as "age" and "sex=male"; None if features are only numbered."""
        if not lib.sumopt_schema_feature(schema := self._schema, 0):
            return None
        return [_text(lib.sumopt_schema_feature(schema, j)) for j in range(self._features)]

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Classes or targets; under a log link, the mean. `offset` is added to the scores."""
        return self._name(self._predict(X, offset, abi.OUTPUT_LABELS, 1).ravel())

    def predict_top(
        self, X: Any, k: int, offset: ArrayLike | None = None
    ) -> tuple[NDArray[Any], Floats]:
        """The k best labels or classes of each row, best first, and their scores."""
        if not 1 <= k <= (classes := len(self._labels)):
            raise ValueError(f"k must be between 1 and the model's {classes} classes, not {k}")
        data = self._lend(X, offset, loan := Loan())
        labels, scores = np.empty((2, data.rows, k))
        outputs = loan.address(labels), loan.address(scores)
        call(lib.sumopt_predict_top, self.handle, c.byref(data), k, *outputs)
        return self._name(labels), scores

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        scores = self._predict(X, offset, abi.OUTPUT_SCORES, self._vectors)
        return scores.ravel() if self._vectors == 1 else scores

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        return self._predict(X, offset, abi.OUTPUT_PROBABILITIES, len(self._labels))

    @property
    def _vectors(self) -> int:
        return int(lib.sumopt_model_vectors(self.handle))

    @property
    def _features(self) -> int:
        return int(lib.sumopt_model_features(self.handle))

    @property
    def _labels(self) -> list[float]:
        return list(lib.sumopt_model_labels(self.handle)[: lib.sumopt_model_classes(self.handle)])

    @property
    def _schema(self) -> Any:
        return lib.sumopt_model_schema(self.handle)

    def _name(self, values: Floats) -> NDArray[Any]:
        classes = self.classes
        return values if classes is None else classes[np.searchsorted(self._labels, values)]

    def _lend(self, x: Any, offset: ArrayLike | None, loan: Loan) -> abi.Data:
        has_names = bool(lib.sumopt_schema_feature(self._schema, 0))
        if has_names and hasattr(x, "columns"):
            x = _select_columns(x, self.feature_names or [])
        data = loan.matrix(canonical(x))
        # A LIBSVM file is only as wide as its last feature, so sparse rows may have any width.
        if data.features != self._features and (has_names or not sp.issparse(x)):
            raise ValueError(f"X has {data.features} features, but the model has {self._features}")
        data.score_offsets = loan.vector("offset", check_offset(offset, data.rows), data.rows)
        return data

    def _predict(self, x: Any, offset: ArrayLike | None, output: int, width: int) -> Floats:
        data = self._lend(x, offset, loan := Loan())
        result = np.empty((data.rows, width))
        call(lib.sumopt_predict, self.handle, c.byref(data), output, loan.address(result))
        return result


def read_coef(model: Model, threads: int = 1) -> Any:
    if has_sparse_coef(model.handle):
        return sparse_coef(model.handle)
    return stack([model], threads)[0][0]


def stack(models: list[Model], threads: int = 1) -> tuple[Floats, Floats]:
    """The weights and the intercepts of models of one shape."""
    vectors, features = models[0]._vectors, models[0]._features
    coef = np.empty((len(models), vectors, features))
    start = coef.ctypes.data

    def copy(piece: tuple[int, int, int]) -> None:
        at, vector, first = piece
        address = start + ((at * vectors + vector) * features + first) * coef.itemsize
        count = min(_PIECE, features - first)
        lib.sumopt_model_coef(models[at].handle, vector, first, count, address)

    pieces = product(range(len(models)), range(vectors), range(0, features, _PIECE))
    if threads > 1 and features > _PIECE:  # hashed data: the first touches can outlast the solve
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(copy, pieces))
    else:
        for piece in pieces:
            copy(piece)
    return coef, np.array([lib.sumopt_model_intercepts(m.handle)[:vectors] for m in models])


def check_offset(offset: ArrayLike | None, rows: int) -> Floats | None:
    """For prediction; in training the library checks it."""
    if offset is None:
        return None
    values = np.asarray(offset, dtype=np.float64)
    if values.shape != (rows,):
        raise ValueError(f"offset must have shape ({rows},), not {values.shape}")
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(f"row {is_finite.argmin()} (from 0): the offset must be finite")
    return values


def _text(word: bytes) -> str:
    return word.decode(errors="surrogateescape")


def _select_columns(frame: Any, names: list[str]) -> Any:
    if absent := sorted(set(names) - set(frame.columns)):
        raise ValueError(f"X lacks {len(absent)} of the model's feature_names: {absent[:5]}")
    return frame[names]


def _empty_model(loss: str, classes: int) -> Model:
    labels, handle = np.arange(classes, dtype=np.float64), c.c_void_p()
    shape = abi.value_of("loss", loss), classes, labels.ctypes.data, 0
    call(lib.sumopt_model_create, *shape, None, None, c.byref(handle))
    return Model(handle.value)


@cache
def classifies(loss: str) -> bool:
    try:
        _empty_model(loss, 0)
    except ValueError:
        return True
    return False


@cache
def count_vectors(loss: str, classes: int) -> int:
    return _empty_model(loss, classes)._vectors


def create_model(
    loss: str, classes: ArrayLike | None, coef: ArrayLike, intercept: ArrayLike
) -> Model:
    labels, weights = np.asarray([] if classes is None else classes), np.atleast_2d(coef)
    vectors = count_vectors(loss, len(labels))
    if weights.ndim != 2 or len(weights) != vectors:
        raise ValueError(f"expected {vectors} row(s) of coefficients, not shape {weights.shape}")
    loan, handle = Loan(), c.c_void_p()
    shape = abi.value_of("loss", loss), len(labels), loan.address(labels), weights.shape[1]
    numbers = loan.address(weights), loan.address(np.broadcast_to(intercept, vectors))
    call(lib.sumopt_model_create, *shape, *numbers, c.byref(handle))
    return Model(handle.value)


def unchanged(trained: Model, coef: ArrayLike, intercept: ArrayLike) -> Model:
    """The model that training made, for what `create_model` cannot say about it."""
    if are_equal(trained.coef, coef) and np.all(trained.intercept == intercept):
        return trained
    raise ValueError(
        "a model with an offset, power, delta, quantile or sparse weights can be used only with "
        "the weights that training gave it"
    )


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file, such as `sumopt train` writes."""
    handle = c.c_void_p()
    call(lib.sumopt_model_load, abi.encode_path(path), c.byref(handle))
    return Model(handle.value)


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator, a `Result` or a `Model` as a file that the program reads."""
    if not hasattr(model, "_to_model") and not isinstance(model, Model):
        raise TypeError(f"expected an estimator, Result or Model of sumopt, not {type(model)}")
    model = model if isinstance(model, Model) else model._to_model()
    call(lib.sumopt_model_save, model.handle, abi.encode_path(path))


def _unpickle(content: bytes) -> Model:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "model")).write_bytes(content)
        return load_model(file)
