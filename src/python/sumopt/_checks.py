"""Values that a conversion to float64 would turn into other values, or refuse obscurely."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

_EXACT = 2**53  # float64 holds every integer up to here


def _is_gap(value: Any) -> bool:
    """NaN and NaT are unequal to themselves, and pandas's NA answers with itself."""
    is_equal = value == value
    return value is None or (is_equal is not True and is_equal is not np.True_)


def _find_gaps(values: Any) -> Any:
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        return np.ma.getmaskarray(values)
    if hasattr(values, "isna"):
        dtypes = values.dtypes if values.ndim == 2 else [values.dtype]
        is_plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
        return False if is_plain else np.asarray(values.isna())
    is_column = hasattr(values, "null_count") and not hasattr(values, "columns")  # of Arrow
    if not is_column and not isinstance(values, list | tuple | np.ndarray):
        return False
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        return np.isnat(array)
    if array.dtype.kind == "O" or (array.dtype.kind == "U" and array is not values):
        # Among words in a list, NumPy would spell a NaN out.
        return np.vectorize(_is_gap, [bool])(np.asarray(values, dtype=object))
    return False


def refuse_stale(values: Any) -> None:
    """Reading a view of a mapped file that has been cut would end the process."""
    if sp.issparse(values):
        values = getattr(values, "data", None)
    while isinstance(values, np.ndarray | memoryview):
        values = values.base if isinstance(values, np.ndarray) else values.obj
    if dataset := getattr(values, "sumopt_dataset", None):
        dataset.check_unchanged()


def refuse_gaps(name: str, values: Any) -> None:
    """A NaN among plain numbers is left to the library, which finds it at no cost."""
    refuse_stale(values)
    if not sp.issparse(values) and np.any(gaps := _find_gaps(values)):
        position = ", ".join(map(str, np.argwhere(gaps)[0]))
        raise ValueError(
            f"Input {name} contains NaN, NA, NaT, None or a masked value, at [{position}] (from 0)"
        )


def as_numbers(name: str, values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    refuse_gaps(name, values)
    return convert(name, values, dtype)


def convert(name: str, values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must hold real numbers, not complex ones")
    try:
        return np.asarray(values, dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error


def refuse_inexact(labels: Any) -> None:
    """Classes that round to one number would merge."""
    labels = np.asarray(labels)
    if labels.dtype.kind in "iu":
        labels = labels[(labels > _EXACT) | (labels < -_EXACT)]
    elif labels.dtype.kind != "O":
        return
    for label in labels.ravel().tolist():
        if isinstance(label, Integral) and abs(int(label)) > _EXACT:
            raise ValueError(
                f"the label {label} is beyond 2^53, where float64 merges integers: "
                "number the classes from 0"
            )


def row_offsets(offset: Any, exposure: Any, rows: int) -> NDArray[np.float64] | None:
    """The offsets that were given, or the logarithms of the exposures."""
    if offset is not None and exposure is not None:
        raise ValueError("offset and exposure both set the offset: give only one")
    name, given = ("offset", offset) if exposure is None else ("exposure", exposure)
    if given is None:
        return None
    if (values := as_numbers(name, given)).shape != (rows,):
        raise ValueError(f"{name} must have shape ({rows},), not {values.shape}")
    with np.errstate(divide="ignore", invalid="ignore"):
        offsets = values if exposure is None else np.log(values)
    if not (is_finite := np.isfinite(offsets)).all():
        row, rule = is_finite.argmin(), "finite" if exposure is None else "finite and above 0"
        raise ValueError(f"row {row} (from 0): the {name} must be {rule}, not {values[row]}")
    return offsets
