"""A thousand labels, each against the rest, against multicore LIBLINEAR."""

import ctypes as c
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
import sumopt
from peers import CORES, MULTICORE, TOLERANCES
from problems import Data, Floats
from report import Table, seconds

ACCURACY = 1e-4
SAMPLE = slice(None, None, 40)  # the labels on which LIBLINEAR's solver and eps are chosen
# LIBLINEAR's primal and dual solvers. Only the primal ones can leave an intercept free.
SOLVERS = {"logistic": (0, 7), "squared-hinge": (2, 1)}
MULTICORE_SOLVERS = 0, 1, 2


def documents(rows: int = 10000, features: int = 20000, labels: int = 1000) -> tuple[Any, Any]:
    """Rows of tf-idf with three labels each. A third of the words are typical of those labels."""
    random = np.random.default_rng(0)

    def zipf(count: int, each: int) -> Any:
        chances = 1 / (np.arange(count) + 10)
        return random.choice(count, (rows, each), p=chances / chances.sum())

    def counts(items: Any, width: int) -> Any:
        owners = np.repeat(np.arange(rows), items.shape[1])
        return sp.csr_matrix((np.ones(items.size), (owners, items.ravel())), (rows, width))

    own, topics = zipf(labels, 3), random.integers(0, features, (labels, 30))
    own[:labels, 0] = np.arange(labels)
    sources = np.take_along_axis(own, random.integers(0, 3, (rows, 20)), axis=1)
    typical = topics[sources, random.integers(0, 30, sources.shape)]
    x = counts(np.c_[typical, zipf(features, 40)], features)
    x = x @ sp.diags(1 + np.log(rows / (1 + x.getnnz(axis=0))))
    x = sp.diags(1 / np.sqrt(x.power(2).sum(axis=1).A1)) @ x
    return x.tocsr().sorted_indices(), counts(own, labels).sign().tocsc()


@dataclass
class Case:
    """C = 1, for the labels in the columns of y."""

    x: Any
    y: Any
    loss: str
    intercept: bool

    def solve(self, tol: float = ACCURACY) -> sumopt.Result:
        return sumopt.solve(self.x, self.y, loss=self.loss, intercept=self.intercept, tol=tol)

    def objective(self, coef: Floats, intercepts: Floats) -> float:
        margins = (2 * self.y.toarray() - 1) * (self.x @ coef.T + intercepts)
        is_logistic = self.loss == "logistic"
        losses = np.logaddexp(0, -margins) if is_logistic else np.maximum(0, 1 - margins) ** 2
        return float(losses.sum() + (coef * coef).sum() / 2) / len(margins)


class Liblinear:
    """One copy of the rows serves every label, and only training is timed."""

    def __init__(self, case: Case) -> None:
        sys.path.insert(0, str(MULTICORE))
        from liblinear import liblinear

        self.ll, self.case = liblinear, case
        self.rows = liblinear.problem(
            np.zeros(case.x.shape[0]), case.x, 1 if case.intercept else -1
        )
        self.signs = 2 * case.y.T.toarray() - 1
        self.weights = np.zeros((len(self.signs), case.x.shape[1] + 1))

    def _train_one(self, parameter: Any, label: int) -> None:
        problem = self.ll.problem.from_buffer_copy(self.rows)
        problem.y = self.signs[label].ctypes.data_as(c.POINTER(c.c_double))
        model = self.ll.liblinear.train(problem, parameter)
        weights = np.ctypeslib.as_array(model.contents.w, (self.rows.n,))
        self.weights[label, : len(weights)] = weights * model.contents.label[0]
        self.ll.liblinear.free_and_destroy_model(c.pointer(model))

    def train(self, solver: int, eps: float, is_side_by_side: bool) -> None:
        threads = "" if is_side_by_side else f"-m {CORES}"
        bias = "-B 1 -R" * self.case.intercept
        one = partial(
            self._train_one, self.ll.parameter(f"-q -s {solver} -e {eps} {bias} {threads}")
        )
        with ThreadPoolExecutor(CORES if is_side_by_side else 1) as pool:
            list(pool.map(one, range(len(self.signs))))

    def objective(self) -> float:
        return self.case.objective(self.weights[:, :-1], self.weights[:, -1])


def fastest_setting(case: Case, is_side_by_side: bool) -> tuple[int, float]:
    """The solver, and the loosest eps at which it is accurate enough."""
    sample = Case(case.x, case.y[:, SAMPLE], case.loss, case.intercept)
    peer, optimum, times = Liblinear(sample), sample.solve(ACCURACY / 100).objective, {}
    for solver in SOLVERS[case.loss][: 1 if case.intercept else 2]:
        for eps in TOLERANCES if is_side_by_side or solver in MULTICORE_SOLVERS else ():
            took = seconds(partial(peer.train, solver, eps, is_side_by_side))
            if peer.objective() <= (1 + ACCURACY) * optimum:
                times[solver, eps] = took
                break
    return min(times, key=times.__getitem__)


def measure(case: Case) -> list[Any]:
    result = case.solve()
    found = case.objective(result.coef.toarray(), result.intercept)
    if result.status != "converged" or abs(found / result.objective - 1) > 1e-9:
        raise RuntimeError(f"sumopt ended as {result.status}, at {found} for {result.objective}")
    ours, peer = seconds(case.solve), Liblinear(case)
    cells: list[Any] = [f"{result.coef.nnz / np.prod(result.coef.shape):.0%}", ours]
    for is_side_by_side in (False, True):
        solver, eps = fastest_setting(case, is_side_by_side)
        theirs = seconds(partial(peer.train, solver, eps, is_side_by_side))
        cells += [f"{theirs:.3g} (-s {solver})", theirs / ours]
    return cells


def labels(sets: list[Data]) -> None:
    """The sets are not used."""
    if not MULTICORE.is_dir():
        sys.exit("the suite labels needs liblinear-multicore")
    ours = "loss", "intercept", "nonzero", "sumopt, s"
    theirs = f"LIBLINEAR -m {CORES}, s", "ratio", "a label per thread, s", "ratio"
    table = Table("labels", f"1,000 labels, to a relative error of {ACCURACY}", *ours, *theirs)
    x, y = documents()
    for loss, intercept in product(SOLVERS, (True, False)):
        table.add(loss, "yes" if intercept else "no", *measure(Case(x, y, loss, intercept)))
