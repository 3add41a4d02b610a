"""Two published experiments on the given data, and the methods' epochs. Nothing is timed."""

import warnings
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

# Epochs to a proved gap. The second penalty has 100 times the condition number.
FAMILY: dict[str, dict[str, str]] = {
    **{
        name: {"method": name}
        for name in ("saga", "sdca", "miso", "point-saga", "katyusha", "mig", "apcg", "rpdg")
    },
    "sdca+catalyst": CONTENDERS["sdca+catalyst"],
}
COSTS, MAX_EPOCHS = (10, 1000), 2000

FLOOR = 1e-12
BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#555555"
COLOURS = {"point-saga": BLUE, "saga": ORANGE, "sdca": GREEN, "sdca+catalyst": PINK, "pegasos": GREY}
COLOURS |= {"dual-appa": PINK, "svrg": ORANGE, "sgd": GREY}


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


def loss_for(data: Data) -> str:
    return "logistic" if len(np.unique(data.y)) == 2 else "squared"


def epochs_to_proof(problem: Problem) -> list[str]:
    results = [problem.solve(max_epochs=MAX_EPOCHS, mode="serial", **s) for s in FAMILY.values()]
    return [f"{'' if r.status == 'converged' else '> '}{r.epochs}" for r in results]


def errors_by_epoch(data: Data) -> Curves:
    problem = Problem(data, loss_for(data), C=1 / (L2 * len(data.y)), accuracy=100 * FLOOR)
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
    for name, errors in curves.items():
        axes.semilogy(list(x), errors, color=COLOURS[name], label=name)
    axes.minorticks_off()
    axes.set_title(title, fontsize="medium")
    axes.set_xlabel(label)
    axes.spines[["top", "right"]].set_visible(False)


def published(sets: list[Data]) -> None:
    import matplotlib.pyplot as plt

    warnings.filterwarnings("ignore", "sumopt ended as")  # many runs are meant to fail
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

    table = Table("published-epochs", "Epochs to a proved gap of 1e-6", "data", "C", *FAMILY)
    for data in sets:
        for cost in COSTS:
            table.add(
                data.name, cost, *epochs_to_proof(Problem(subset(data, 1), loss_for(data), cost))
            )

    for axes, place in (grid[0][0], "lower left"), (grid[0][-1], "lower right"):
        axes.legend(loc=place, fontsize="small", frameon=False)
    figure.savefig(RESULTS / "published.svg", metadata={"Date": None, "Creator": None})
