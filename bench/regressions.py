"""Regressions with standard errors, from a data frame to the estimates, against R's fixest."""

import os
import re
import shutil
import subprocess
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sumopt
from peers import CORES
from problems import RESULTS
from report import Table, best_of, seconds

FAMILIES = {"squared": "gaussian", "poisson": "poisson", "logistic": "binomial"}


class Job(NamedTuple):
    make: Callable[[], pd.DataFrame]
    formula: str
    loss: str = "squared"
    cluster: str | None = None


def _with_labels(keys: dict[str, Any]) -> pd.DataFrame:
    """Two regressors, of which x is correlated with the keys' effects."""
    random = np.random.default_rng(1)
    effects: Any = sum(random.normal(0, 0.5, levels.max() + 1)[levels] for levels in keys.values())
    x, z, noise = random.normal(size=(3, len(effects)))
    score = (x := x + effects) / 3 - z / 4 + effects
    labels = {
        "y": score + noise,
        "count": random.poisson(np.exp(score)),
        "won": 1 * (score > noise),
    }
    return pd.DataFrame({"x": x, "z": z, **keys, **labels})


def sales() -> pd.DataFrame:
    """500,000 sales of 8,000 products, in 100 named shops on 400 days."""
    random, rows = np.random.default_rng(0), 500_000
    product = (8000 * random.random(rows) ** 2).astype(int)
    table = _with_labels(
        {
            "product": product,
            "shop": random.integers(100, size=rows),
            "day": random.integers(400, size=rows),
        }
    )
    return table.assign(shop="shop " + table.shop.astype(str))


def careers(workers: int, firms: int, reach: int) -> pd.DataFrame:
    """Eight years each. One year in eight brings a move to a firm within `reach`, on a ring."""
    random = np.random.default_rng(0)
    moves = random.integers(-reach, reach + 1, (workers, 8)) * (random.random((workers, 8)) < 1 / 8)
    firm = (random.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms
    worker, year = np.indices(firm.shape)
    return _with_labels({"worker": worker.ravel(), "firm": firm.ravel(), "year": year.ravel()})


PANEL = "y ~ x + z | worker + firm + year"
JOBS = {
    "sales": Job(sales, "y ~ x + z | product + shop + day", cluster="product"),
    "sales, Poisson": Job(sales, "count ~ x + z | product + shop + day", "poisson", "product"),
    "sales, logistic with dummies": Job(sales, "won ~ x + z + shop", "logistic"),
    "careers, local moves": Job(lambda: careers(100_000, 4000, 4), PANEL, cluster="worker"),
    "careers, a million levels": Job(
        lambda: careers(1_000_000, 100_000, 50_000), PANEL, cluster="firm"
    ),
}


def _fixest(job: Job, table: pd.DataFrame, rscript: str) -> list[float]:
    path = RESULTS / "regression.csv"
    table[[name for name in table if re.search(rf"\b{name}\b", job.formula)]].to_csv(
        path, index=False
    )
    words = path, job.formula, FAMILIES[job.loss], job.cluster or "", str(CORES)
    said = subprocess.run(
        [rscript, Path(__file__).with_name("fixest.R"), *words], stdout=subprocess.PIPE, check=True
    )
    path.unlink()
    return list(map(float, said.stdout.split()))


def _measure(job: Job, rscript: str) -> list[Any]:
    table, fits = job.make(), list[sumopt.Regression]()

    def fit() -> None:
        fits[:] = [sumopt.regress(job.formula, table, loss=job.loss, cluster=job.cluster)]

    with warnings.catch_warnings(action="ignore"):  # of singletons
        (ours,) = best_of([lambda: seconds(fit)], 3)
    theirs, coef, se = _fixest(job, table, rscript)
    differences = abs(fits[0].coef["x"] - coef) / se, abs(fits[0].se["x"] / se - 1)
    return [len(table), fits[0].status, *differences, ours, theirs, theirs / ours]


def regressions(pattern: str) -> None:
    rscript = shutil.which(os.environ.get("RSCRIPT") or "Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(fixest)"], capture_output=True).returncode
    ):
        print("The suite regressions is skipped: set RSCRIPT to an Rscript that has fixest.")
        return
    columns = "job", "rows", "status", "estimates apart, in errors", "errors apart"
    table = Table("regressions", "Regressions", *columns, "sumopt, s", "fixest, s", "ratio")
    ratios = []
    for name, job in JOBS.items():
        if re.search(pattern, name):
            table.add(name, *(row := _measure(job, rscript)))
            ratios.append(row[-1])
    table.add("geometric mean", *[""] * 6, geometric_mean(ratios))
