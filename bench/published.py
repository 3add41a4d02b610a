"""Two published experiments, repeated on the given data. Both count epochs, and neither is timed."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
from problems import RESULTS, Data, Problem
from report import Table

Curves = dict[str, list[float]]

# Defazio 2016: the fewer the rows, the more acceleration should gain.
FRACTIONS = (0.05, 0.1, 1)
L2, EPOCHS = 1e-6, 40
CONTENDERS: dict[str, dict[str, str]] = {
    "point-saga": {"method": "point-saga"},
    "saga": {"method": "saga"},
    "sdca": {"method": "sdca"},
    "sdca+catalyst": {"method": "sdca", "outer": "catalyst"},
    "pegasos": {"method": "sgd", "schedule": "pegasos"},
}

# Frostig, Ge, Kakade and Sidford 2015: least squares without a penalty, for 20 epochs.
PARAMETERS = [10.0**exponent for exponent in range(-8, 9)]
STAGES = 20
# A run is called good once it has removed all but this part of the error at the origin.
GOOD = 0.01
FLOOR = 1e-12
COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#555555"


def subset(data: Data, fraction: float) -> Data:
    """Random rows, all scaled by one factor so that their mean squared norm is 1."""
    count = len(data.y)
    rows = np.random.default_rng(0).permutation(count)[: max(2, round(fraction * count))]
    part = copy(data)
    vars(part).pop("natural", None)
    part.X, part.y = data.X[rows] * np.sqrt(count / data.X.power(2).sum()), data.y[rows]
    return part


def run(problem: Problem, epochs: int, **settings: Any) -> Any:
    return problem.solve(tol=0, max_epochs=epochs, mode="serial", sampling="shuffle", **settings)


def errors_by_epoch(data: Data) -> Curves:
    loss = "logistic" if len(np.unique(data.y)) == 2 else "squared"
    problem = Problem(data, loss, C=1 / (L2 * len(data.y)), accuracy=100 * FLOOR)
    curves = {}
    for name, settings in CONTENDERS.items():
        trace = run(problem, EPOCHS, check_every=1, **settings).trace
        objectives = {round(line.epochs): line.objective for line in trace if line.certified}
        lowest = np.minimum.accumulate([objectives[epoch + 1] for epoch in range(EPOCHS)])
        curves[name] = list(np.maximum(FLOOR, lowest / problem.optimum - 1))
    return curves


def errors_by_parameter(data: Data) -> Curves:
    """The parameter is Dual APPA's kappa, SDCA's l2, or one over the step of SVRG or SGD."""
    problem = Problem(data, "squared", C=np.inf)
    origin = problem.objective(np.zeros(data.X.shape[1]))

    def error(**settings: Any) -> float:
        result = run(problem, STAGES, **settings)
        excess = (problem.objective(result.coef) - problem.optimum) / (origin - problem.optimum)
        return float("nan") if result.status == "diverged" else max(FLOOR, excess)

    return {
        "dual-appa": [error(method="sdca", outer="dual-appa", kappa=x) for x in PARAMETERS],
        "sdca": [error(method="sdca", l2=x) for x in PARAMETERS],
        "svrg": [error(method="svrg", step=1 / x) for x in PARAMETERS],
        "sgd": [error(method="sgd", schedule="sqrt", step=1 / x) for x in PARAMETERS],
    }


def draw(axes: Any, title: str, label: str, x: Iterable[float], curves: Curves) -> None:
    for colour, (name, errors) in zip(COLOURS, curves.items(), strict=False):
        axes.semilogy(list(x), errors, color=colour, label=name)
    axes.set_title(title, fontsize="medium")
    axes.set_xlabel(label)
    axes.spines[["top", "right"]].set_visible(False)


def published(sets: list[Data]) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams["svg.fonttype"] = "none"
    size = 11, 3 * len(sets)
    figure, grid = plt.subplots(len(sets), 4, figsize=size, layout="constrained", squeeze=False)

    title = f"Relative error after {EPOCHS} epochs, l2 = {L2:g}"
    table = Table("published-rows", title, "data", "rows", *CONTENDERS)
    for data, row in zip(sets, grid, strict=True):
        for fraction, axes in zip(FRACTIONS, row, strict=False):
            curves = errors_by_epoch(subset(data, fraction))
            table.add(data.name, f"{fraction:.0%}", *(errors[-1] for errors in curves.values()))
            draw(
                axes,
                f"{data.name}, {fraction:.0%} of the rows",
                "epochs",
                range(1, EPOCHS + 1),
                curves,
            )
        row[0].set_ylabel("relative error")

    title = f"Least squares after {STAGES} epochs, over {len(PARAMETERS)} powers of ten"
    columns = "data", "method", "least error", f"below {GOOD:g}", "worse than the origin"
    table = Table("published-parameter", title, *columns)
    for data, row in zip(sets, grid, strict=True):
        curves = errors_by_parameter(subset(data, 1))
        for name, errors in curves.items():
            good, bad = sum(e < GOOD for e in errors), sum(not e <= 1 + GOOD for e in errors)
            table.add(data.name, name, float(np.nanmin(errors)), good, bad)
        draw(row[-1], f"{data.name}, no penalty", "κ, l2, or 1/step", PARAMETERS, curves)
        row[-1].set_xscale("log")

    for axes in grid[0][0], grid[0][-1]:
        axes.legend(fontsize="small", frameon=False)
    figure.savefig(RESULTS / "published.svg", metadata={"Date": None, "Creator": None})
