"""The library's conditional random fields, and their files."""

import ctypes as c
import os
import weakref
from collections.abc import Iterable
from itertools import product, repeat
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from . import _library as abi
from ._cached import cached_property
from ._library import call, lib
from ._monitor import Recorder, monitoring
from ._sequences import Items, LabelledSequences, Sequences

Weights = dict[tuple[str, str], float]


class Chain:
    """A trained model, which cannot be changed."""

    def __init__(self, handle: c.c_void_p) -> None:
        self._handle, self._view = handle, abi.CrfWeights(c.sizeof(abi.CrfWeights))
        # At exit, a daemon thread may still be using it.
        weakref.finalize(self, lib.sumopt_crf_free, handle).atexit = False
        lib.sumopt_crf_get(handle, c.byref(self._view))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        with TemporaryDirectory() as folder:
            self.save(file := Path(folder, "model"))
            return file.read_bytes()

    def save(self, path: str | os.PathLike[str]) -> None:
        call(lib.sumopt_crf_save, self._handle, abi.encode_path(path))

    @cached_property
    def labels(self) -> list[str]:
        return _names(self._view.label_names, self._view.label_count)

    @cached_property
    def _attributes(self) -> dict[str, int]:
        names = _names(self._view.attribute_names, self._view.attribute_count)
        return {name: number for number, name in enumerate(names)}

    @cached_property
    def states(self) -> Weights:
        """The nonzero weights, by attribute and label."""
        view, labels = self._view, self.labels
        offsets = view.offsets[: view.attribute_count + 1]
        owners = np.repeat(np.array(list(self._attributes), object), np.diff(offsets))
        entries = zip(owners, view.labels[: len(owners)], view.states[: len(owners)], strict=True)
        return {(name, labels[k]): weight for name, k, weight in entries if weight}

    @cached_property
    def transitions(self) -> Weights:
        """The nonzero weights, by an item's label and that of the next."""
        weights = self._view.transitions[: len(self.labels) ** 2]
        entries = zip(product(self.labels, self.labels), weights, strict=True)
        return {pair: weight for pair, weight in entries if weight}

    @cached_property
    def used_attributes(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.states))

    def read(self, X: Iterable[Items]) -> Sequences:
        sequences = Sequences(X, lambda names: map(self._attributes.get, names, repeat(-1)))
        sequences.data.attribute_count = self._view.attribute_count
        sequences.data.label_count = self._view.label_count
        return sequences

    def tag(self, sequences: Sequences) -> list[str]:
        """The labels of the likeliest paths, end to end."""
        best = np.empty(sequences.starts[-1], np.int32)
        self._predict(sequences, best.ctypes.data, None)
        return [self.labels[k] for k in best.tolist()]

    def marginals(self, sequences: Sequences) -> list[dict[str, float]]:
        rows = np.empty((sequences.starts[-1], len(self.labels)))
        self._predict(sequences, None, rows.ctypes.data)
        return [dict(zip(self.labels, row.tolist(), strict=True)) for row in rows]

    def _predict(self, sequences: Sequences, labels: int | None, marginals: int | None) -> None:
        if sequences.data.count:
            call(lib.sumopt_crf_predict, self._handle, c.byref(sequences.data), labels, marginals)


def _names(strings: Any, count: int) -> list[str]:
    """A model that was trained from C may have only numbers."""
    return [s.decode() for s in strings[:count]] if strings else list(map(str, range(count)))


def train_chain(
    sequences: LabelledSequences, options: abi.Options, record: Recorder
) -> tuple[Chain, abi.Report]:
    handle, report = c.c_void_p(), abi.Report(c.sizeof(abi.Report))
    with monitoring(options, record):
        call(lib.sumopt_crf_train, *map(c.byref, (sequences.data, options, handle, report)))
        return Chain(handle), report  # which frees the model if Ctrl-C is raised here


def load_chain(path: str | os.PathLike[str]) -> Chain:
    handle = c.c_void_p()
    try:
        call(lib.sumopt_crf_load, abi.encode_path(path), c.byref(handle))
    except ValueError as error:
        if "not a sumopt CRF" in str(error):
            error.args = (f"{error}; a model of CRFsuite's must be trained again",)
        raise
    return Chain(handle)


def _from_bytes(content: bytes) -> Chain:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "model")).write_bytes(content)
        return load_chain(file)
