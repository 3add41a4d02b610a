"""R's glmnet, in a process that holds one job's data and times its own fits."""

import os
import select
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from jobs import Answer, Job
from problems import Floats
from report import Timed

SCRIPT = Path(__file__).with_suffix(".R")
FAMILIES = {"squared": "gaussian", "logistic": "binomial"}  # the others have our names
MISSING = "R's glmnet is missing: install it, or set RSCRIPT to an Rscript that has it"


class Glmnet:
    """With `folds`, which numbers each row's fold from 0, it runs cv.glmnet with its defaults."""

    def __init__(self, job: Job, folds: Any = ()) -> None:
        rscript = shutil.which(os.environ.get("RSCRIPT") or "Rscript")
        if not rscript:
            raise ImportError(MISSING)
        words = rscript, SCRIPT, FAMILIES.get(job.loss, job.loss)
        self._process: Any = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._outputs = len(np.unique(job.y)) if job.loss == "multinomial" else 1
        try:
            self._receive()
        except EOFError:
            raise ImportError(MISSING) from None
        x = job.X.tocsc() if sp.issparse(job.X) else job.X
        matrix = (x.data, x.indices, x.indptr) if sp.issparse(x) else (x.T, (), ())
        for values in (x.shape, *matrix, job.y, job.l1, np.add(folds, 1)):
            self._send(values)
        self._receive()

    def _send(self, values: Any) -> None:
        for part in (np.size(values), values):
            self._process.stdin.write(np.ascontiguousarray(part, np.float64).data)
        self._process.stdin.flush()

    def _receive(self) -> Floats:
        head = self._process.stdout.read(8)
        if not head:
            raise EOFError("R has ended")
        return np.frombuffer(self._process.stdout.read(8 * int(np.frombuffer(head)[0])))

    def fit(self, threshold: float = 0, patience: float | None = None) -> Timed[Answer]:
        """The path on all rows. It is short if glmnet gives up."""
        self._send(threshold)
        if not select.select([self._process.stdout], [], [], patience)[0]:
            raise TimeoutError(f"over {patience:g}")
        (took,), intercepts = self._receive(), self._receive().reshape(-1, self._outputs)
        weights = [self._receive().reshape(len(intercepts), -1) for _ in range(self._outputs)]
        return Timed(list(zip(np.stack(weights, 1), intercepts, strict=True)), float(took))

    def close(self) -> None:
        with self._process:
            self._process.kill()
