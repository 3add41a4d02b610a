"""Cross-validated L1 paths, against cv.glmnet. Both sides keep their default accuracy."""

import re
from contextlib import closing
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import sumopt
from glmnet import Glmnet
from jobs import FIELD, Answer, Job
from report import Table, best_of, seconds
from sumopt._folds import Fold, cross_validate

FOLDS = 10
PATIENCE = 45  # seconds for cv.glmnet
REFERENCE = 1e-7  # the tolerance of the optima, well under both sides' defaults


def _ours(job: Job, folds: Any) -> Answer:
    """Like cv.glmnet, it scores every point on every fold, and fits the path on all rows."""
    splits = [Fold(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(FOLDS)]
    cross_validate(job.X, job.y, splits, [job.l1], 0, loss=job.loss)
    return [(r.coef, r.intercept) for r in sumopt.path(job.X, job.y, l1=job.l1, loss=job.loss)]


def _measure(job: Job) -> list[Any]:
    folds = np.random.default_rng(0).permutation(len(job.y)) % FOLDS
    with closing(Glmnet(job, folds)) as peer:
        answers: list[Answer] = []
        (ours,) = best_of([partial(seconds, lambda: answers.append(_ours(job, folds)))], 2)
        optima = job.objectives(job.answer(REFERENCE))

        def error(answer: Answer) -> float:
            return float((job.objectives(answer) / optima).max() - 1)

        try:
            theirs = peer.fit(patience=PATIENCE)
        except TimeoutError as late:
            return [ours, error(answers[0]), late, "", f"over {PATIENCE / ours:.3g}"]
    return [ours, error(answers[0]), theirs.seconds, error(theirs.answer), theirs.seconds / ours]


def cv(pattern: str) -> None:
    title = f"{FOLDS}-fold L1 paths, and the worst relative error along the path on all rows"
    table = Table("cv", title, "job", "sumopt, s", "error", "cv.glmnet, s", "error", "ratio")
    ratios = []
    for name, make in FIELD.items():
        if "path" not in name or not re.search(pattern, name):
            continue
        try:
            row = _measure(make(name))
        except ImportError as missing:
            print(f"The suite cv is skipped. {missing}")
            return
        table.add(name, *row)
        if isinstance(row[-1], float):
            ratios.append(row[-1])
    if ratios:
        table.add("geometric mean", "", "", "", "", geometric_mean(ratios))
