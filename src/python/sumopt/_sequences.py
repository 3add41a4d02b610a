"""Sequences of feature dictionaries, as the library's arrays."""

import ctypes as c
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import count, pairwise, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _library as abi

Item = Mapping[str, Any] | Iterable[str]
Items = Iterable[Item]
Labels = Iterable[str]
Numbering = Callable[[list[str]], Iterable[int]]

_TEXT = (str, bytes)
_NOT_NUMBERS = (*_TEXT, dict, list, set, tuple, frozenset)
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")  # as a C string in UTF-8


def _text(name: Any, what: str) -> str:
    if isinstance(name, bytes):
        return name.decode()
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a string, not {name!r:.60}")
    return name


def _flatten(item: Any, prefix: str, names: list[str], values: "array[float]") -> None:
    """Appends an item's attributes, under the names that python-crfsuite gives them."""
    if not isinstance(item, (dict, Mapping)):
        if isinstance(item, _TEXT) or not isinstance(item, Iterable):
            raise TypeError(f"an item must be a dict or a list of strings, not {item!r:.60}")
        item = [prefix + (key if type(key) is str else _text(key, "a name")) for key in item]
        names += item
        values.extend(repeat(1.0, len(item)))
        return
    for key, value in item.items():
        name = prefix + (key if type(key) is str else _text(key, "a name"))
        if type(value) is str:
            names.append(f"{name}:{value}")
            values.append(1.0)
        elif type(value) is bool or type(value) is float or not isinstance(value, _NOT_NUMBERS):
            try:
                values.append(value)
            except (TypeError, OverflowError):
                raise TypeError(f"{name!r} cannot have the value {value!r:.60}") from None
            names.append(name)
        else:
            _flatten([value] if isinstance(value, _TEXT) else value, name + ":", names, values)


def _check_sequence(sequence: Any, number: int, of: str) -> None:
    if isinstance(sequence, str | bytes | Mapping) or not isinstance(sequence, Iterable):
        raise ValueError(f"sequence {number} (from 0) must be a list of {of}, not {sequence!r:.60}")


def read_labels(y: Iterable[Labels], lengths: NDArray[np.int64]) -> list[str]:
    """The labels of all items, end to end."""
    if len(y := list(y)) != len(lengths):
        raise ValueError(f"there are {len(lengths)} sequences, but {len(y)} lists of labels")
    labels: list[str] = []
    for number, (given, length) in enumerate(zip(y, lengths, strict=True)):
        _check_sequence(given, number, "labels")
        try:
            own = [_text(label, "a label") for label in given]
        except (TypeError, UnicodeError) as error:
            raise ValueError(f"sequence {number} (from 0): {error}") from None
        if len(own) != length:
            raise ValueError(
                f"sequence {number} (from 0) has {length} items, but {len(own)} labels"
            )
        labels += own
    return labels


class Sequences:
    """Owns the arrays that `data` points to."""

    def __init__(self, X: Iterable[Items], numbering: Numbering) -> None:
        starts, offsets = array("q", [0]), array("q", [0])
        indices, values = array("i"), array("d")
        for number, sequence in enumerate(X):
            _check_sequence(sequence, number, "items")
            names: list[str] = []
            for place, item in enumerate(sequence):
                try:
                    _flatten(item, "", names, values)
                except (TypeError, UnicodeError) as error:
                    raise ValueError(f"sequence {number}, item {place} (from 0): {error}") from None
                offsets.append(len(values))
            indices.extend(numbering(names))
            starts.append(len(offsets) - 1)
        self.starts, self._offsets = np.asarray(starts), np.asarray(offsets)
        self._indices, self._values = np.asarray(indices), np.asarray(values)
        if not (is_finite := np.isfinite(self._values)).all():
            bad = is_finite.argmin()
            raise ValueError(f"{self._place_entry(bad)}: a value is {self._values[bad]}")

        self._nonempty = np.unique(self.starts)  # the starts that the library sees
        self.data = abi.Sequences(c.sizeof(abi.Sequences), len(self._nonempty) - 1)
        self.data.starts, self.data.offsets = self._nonempty.ctypes.data, self._offsets.ctypes.data
        self.data.indices = self._indices.ctypes.data
        self.data.values = None if (self._values == 1).all() else self._values.ctypes.data

    @property
    def lengths(self) -> NDArray[np.int64]:
        return np.diff(self.starts)

    def split(self, each: list[Any]) -> list[list[Any]]:
        """Something for each item, as a list for each sequence."""
        return [each[first:end] for first, end in pairwise(self.starts.tolist())]

    def _place_item(self, item: Any) -> str:
        sequence = np.searchsorted(self.starts, item, "right") - 1
        return f"sequence {sequence}, item {item - self.starts[sequence]} (from 0)"

    def _place_entry(self, entry: Any) -> str:
        return self._place_item(np.searchsorted(self._offsets, entry, "right") - 1)


class LabelledSequences(Sequences):
    """Training data. Attributes and labels are numbered in order of arrival."""

    def __init__(self, X: Iterable[Items], y: Iterable[Labels]) -> None:
        attributes: dict[str, int] = defaultdict(count().__next__)
        labels: dict[str, int] = defaultdict(count().__next__)
        super().__init__(X, partial(map, attributes.__getitem__))
        self._labels = np.array([labels[name] for name in read_labels(y, self.lengths)], np.int32)
        if not labels:
            raise ValueError("there is nothing to train on: no sequence has an item")
        data = self.data
        data.labels = self._labels.ctypes.data
        data.attribute_count, data.label_count = len(attributes), len(labels)
        data.attribute_names = _c_strings(attributes, self._indices, self._place_entry)
        data.label_names = _c_strings(labels, self._labels, self._place_item)


def _c_strings(numbers: dict[str, int], uses: NDArray[Any], place: Callable[[Any], str]) -> Any:
    """An error names the first place where `uses` has the bad name's number."""
    if _UNWRITABLE.search("".join(numbers)):
        name = next(filter(_UNWRITABLE.search, numbers))
        where = place(np.argmax(uses == numbers[name]))
        raise ValueError(f"{where}: {name!r:.60} has a null character or a lone surrogate")
    strings = (c.c_char_p * len(numbers))()
    strings[:] = [name.encode() for name in numbers]
    return strings
