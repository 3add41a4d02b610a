""".sumdata files, which are mapped and may be larger than memory."""

import ctypes as c
import os
from typing import Any

from numpy.typing import ArrayLike

from . import _library as abi
from ._cached import cached_property
from ._checks import refuse_inexact, row_offsets
from ._dataset import Dataset
from ._library import call, lib
from ._loan import Floats, Loan, Mapped, canonical
from ._names import Origin


class MappedData(Mapped):
    """An open .sumdata file. Its arrays are read-only views of the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with open(path, "rb") as file:
            if file.read(7) != b"\x89SUMDAT":
                raise ValueError(f"{os.fsdecode(path)}: this is no .sumdata file")
        source = abi.Source(c.sizeof(abi.Source), abi.encode_path(path), defer_checks=1)
        self._dataset = Dataset(source, is_writable=False)
        data = self._dataset.data
        self.shape: tuple[int, int] = (data.rows, data.features)
        self.sample_weight: Floats | None = self._dataset.column(data.weights)
        self.offset: Floats | None = self._dataset.column(data.score_offsets)
        self.columns, self.index_base, _ = Origin.of_schema(data.schema)

    def _lend(self) -> abi.Data:
        return abi.Data.from_buffer_copy(self._dataset.data)

    @cached_property
    def y(self) -> Any:
        """The labels, as strings if they are words; for multi-label data, a list of arrays."""
        return self._dataset.labels()

    @cached_property
    def X(self) -> Any:
        """An array or a CSR matrix. The first use reads the file once, to verify its checksums."""
        call(lib.sumopt_data_verify, c.byref(self._dataset.data))
        return self._dataset.matrix(self.shape[1])


def load_sumdata(path: str | os.PathLike[str]) -> MappedData:
    """Map a file that `sumopt convert` or `save_sumdata` wrote.

    `solve` and `path` take the result in place of X, with its labels, weights and offsets unless
    others are given. Estimators take its `X` and `y`.
    """
    return MappedData(path)


def save_sumdata(
    path: str | os.PathLike[str],
    X: Any,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
) -> None:
    """Write a dense or sparse matrix, and numeric labels. A failure leaves the old file whole."""
    loan = Loan()
    data = loan.matrix(canonical(X))
    refuse_inexact(y)
    offset = row_offsets(offset, exposure, data.rows)
    data.labels = loan.vector("y", y, data.rows) or data.labels
    data.weights = loan.vector("sample_weight", sample_weight, data.rows) or data.weights
    data.score_offsets = loan.vector("offset", offset, data.rows) or data.score_offsets
    call(lib.sumopt_data_save, c.byref(data), abi.encode_path(path))
