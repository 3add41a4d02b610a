"""The library's models, and their files."""

import ctypes as c
import os
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _library as abi
from ._arrow import is_pandas
from ._cached import cached_property
from ._checks import row_offsets
from ._labels import are_equal, are_words, class_numbers, has_sparse_coef, sparse_coef
from ._library import call, lib
from ._loan import Floats, Loan, canonical
from ._names import Origin, feature_names, is_frame, label_words, select_columns, table_columns
from ._tables import Table, is_any_table, needs_reading, numbers_in, undo_dummies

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
        """The power, delta, quantile or theta of a loss that has one."""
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
        return self._name(np.array(self._labels)) if self._labels else None

    @property
    def feature_names(self) -> list[str] | None:
        """Those of a table, such as "age" and "sex=male"; None if features are only numbered.

        Hashed features have no names, and follow the others.
        """
        return feature_names(self._schema)

    def predict(
        self, X: Any, offset: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Classes or targets; under a log link, the mean.

        `offset`, or the logarithm of `exposure`, is added to the scores.
        """
        return self._name(self._predict(X, offset, exposure, abi.OUTPUT_LABELS, 1).ravel())

    def predict_top(
        self, X: Any, k: int, offset: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> tuple[NDArray[Any], Floats]:
        """The k best labels or classes of each row, best first, and their scores."""
        if not 1 <= k <= (classes := len(self._labels)):
            raise ValueError(f"k must be between 1 and the model's {classes} classes, not {k}")
        data = self._lend(X, offset, exposure, loan := Loan())
        labels, scores = np.empty((2, data.rows, k))
        outputs = loan.address(labels), loan.address(scores)
        call(lib.sumopt_predict_top, self.handle, c.byref(data), k, *outputs)
        return self._name(labels), scores

    def decision_function(
        self, X: Any, offset: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> Floats:
        scores = self._predict(X, offset, exposure, abi.OUTPUT_SCORES, self._vectors)
        return scores.ravel() if self._vectors == 1 else scores

    def predict_proba(
        self, X: Any, offset: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> Floats:
        return self._predict(X, offset, exposure, abi.OUTPUT_PROBABILITIES, len(self._labels))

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

    @cached_property
    def _words(self) -> NDArray[Any] | None:
        return label_words(self._schema)

    @cached_property
    def _origin(self) -> Origin:
        return Origin.of_schema(self._schema)

    def _name(self, values: Floats) -> NDArray[Any]:
        return values if self._words is None else self._words[values.astype(int)]

    @cached_property
    def _has_rules(self) -> bool:
        """Whether even a frame of its features, all numbers, needs the reader."""
        columns = table_columns(self._schema)
        is_plain = all(column.role != abi.ROLE_TEXT for column in columns)
        return is_plain and any(column.is_offset or not np.isnan(column.fill) for column in columns)

    def _encode(self, x: Any) -> tuple[Any, Floats | None]:
        """A table's features, and its offsets if the model knows their column."""
        if not is_any_table(x):
            return x, None
        names = self._origin.columns or []
        if not lib.sumopt_schema_describe(self._schema, 0, c.byref(abi.Column())):
            return x if is_frame(x) else numbers_in(x), None
        if is_frame(x) and not names and len(x.columns) == self._features:
            return x, None
        if is_frame(x) and len(names) == self._features and set(names) <= set(x.columns):
            features = select_columns(x, names)
            if not (self._has_rules or needs_reading(features)):
                return features, None
        try:
            table = Table(undo_dummies(x, names) if is_pandas(x) else x, self._schema)
        except ValueError as error:
            if "no column" not in str(error):
                raise
            raise ValueError(
                f"{error}. Give the table's own columns, or reindex X to the model's feature_names"
            ) from error
        return table.matrix(), table.offset

    def _lend(self, x: Any, offset: Any, exposure: Any, loan: Loan) -> abi.Data:
        self._origin.check_base(x)
        x, own_offsets = self._encode(x)
        data = loan.matrix(canonical(x))
        # A LIBSVM file is only as wide as its last feature, so sparse rows may have any width.
        if data.features != self._features and (self._origin.columns or not sp.issparse(x)):
            raise ValueError(f"X has {data.features} features, but the model has {self._features}")
        offsets = row_offsets(offset, exposure, data.rows)
        if (offsets := own_offsets if offsets is None else offsets) is not None:
            data.score_offsets = loan.address(offsets)
        return data

    def _predict(self, x: Any, offset: Any, exposure: Any, output: int, width: int) -> Floats:
        data = self._lend(x, offset, exposure, loan := Loan())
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

    def fill(piece: tuple[int, int, int]) -> None:
        at, vector, first = piece
        address = start + ((at * vectors + vector) * features + first) * coef.itemsize
        count = min(_PIECE, features - first)
        lib.sumopt_model_coef(models[at].handle, vector, first, count, address)

    pieces = product(range(len(models)), range(vectors), range(0, features, _PIECE))
    if threads > 1 and features > _PIECE:  # hashed data: the first touches can outlast the solve
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, pieces))
    else:
        for piece in pieces:
            fill(piece)
    return coef, np.array([lib.sumopt_model_intercepts(m.handle)[:vectors] for m in models])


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
    """Classes that are no numbers get their positions as labels."""
    labels = class_numbers(np.asarray([] if classes is None else classes))
    weights = np.atleast_2d(coef)
    vectors = count_vectors(loss, len(labels))
    if weights.ndim != 2 or len(weights) != vectors:
        raise ValueError(f"expected {vectors} row(s) of coefficients, not shape {weights.shape}")
    loan, handle = Loan(), c.c_void_p()
    shape = abi.value_of("loss", loss), len(labels), loan.address(labels), weights.shape[1]
    numbers = loan.address(weights), loan.address(np.broadcast_to(intercept, vectors))
    call(lib.sumopt_model_create, *shape, *numbers, c.byref(handle))
    return Model(handle.value)


def reader_of(table: Table) -> Model:
    """A model of zeros, which can be pickled and reads other tables as this one was read."""
    model = create_model("squared", None, np.zeros(table.shape[1]), 0)
    call(lib.sumopt_model_set_schema, model.handle, table.schema, None)
    return model


def reader_of_numbers(origin: Origin, features: int) -> Model:
    """The same for a matrix, which may have had named columns."""
    return _named(create_model("squared", None, np.zeros(features), 0), origin, None)


def unchanged(trained: Model, coef: ArrayLike, intercept: ArrayLike) -> Model:
    """The model that training made, for what `create_model` cannot say about it."""
    if are_equal(trained.coef, coef) and np.all(trained.intercept == intercept):
        return trained
    raise ValueError(
        "a model with an offset, a loss's parameter, sparse weights or a table's columns "
        "can be used only with the weights that training gave it"
    )


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file, such as `sumopt train` writes."""
    handle = c.c_void_p()
    call(lib.sumopt_model_load, abi.encode_path(path), c.byref(handle))
    return Model(handle.value)


def save_model(model: Any, path: str | os.PathLike[str], *, zero_based: bool | None = None) -> None:
    """Write a fitted estimator, a `Result` or a `Model` as a file that the program reads.

    `zero_based` says where the indices of LIBSVM files start, for a model that does not know.
    """
    base = None if zero_based is None else int(not zero_based)
    if isinstance(model, Model):
        origin, classes = Origin(), None
    elif hasattr(model, "_to_model"):
        model, origin, classes = model._to_model(), model._origin, model._classes()
    else:
        raise TypeError(f"expected an estimator, Result or Model of sumopt, not {type(model)}")
    if origin.reader or not model._schema:
        model = _named(model, origin if base is None else origin._replace(index_base=base), classes)
    elif base not in (None, own := lib.sumopt_schema_index_base(model._schema)):
        raise ValueError(f"zero_based is {zero_based}, but the model's indices start at {own}")
    call(lib.sumopt_model_save, model.handle, abi.encode_path(path))


def _named(model: Model, origin: Origin, classes: NDArray[Any] | None) -> Model:
    """A copy that tells the program how to read files, if anything is known about that."""
    words = None
    if classes is not None and are_words(classes):
        words = classes.tolist()
    elif classes is not None and classes.tolist() != model._labels:
        raise ValueError(
            f"a model file holds classes that are words or exact in float64, not {classes[:3]}: "
            "encode them with LabelEncoder, or pickle the estimator"
        )
    if origin.reader:
        model = copy(model)
        call(lib.sumopt_model_set_schema, model.handle, origin.reader._schema, _strings(words))
        return model
    names, base = origin.names, origin.index_base
    if names is None and base is None:
        if words is None:
            return model
        warnings.warn(
            "a model with word labels has to say where the indices of LIBSVM files start, and this "
            "one says 1; give save_model zero_based=True or False",
            stacklevel=3,
        )
    model, base = copy(model), 1 if base is None else base
    call(lib.sumopt_model_set_names, model.handle, _strings(names), base, _strings(words))
    return model


def _strings(words: list[str] | None) -> Any:
    if words is None:
        return None
    if cut := [word for word in words if "\0" in word]:
        raise ValueError(f"a name in a model file cannot hold a null character: {cut[0]!r}")
    return (c.c_char_p * len(words))(*(word.encode(errors="surrogateescape") for word in words))


def _unpickle(content: bytes) -> Model:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "model")).write_bytes(content)
        return load_model(file)
