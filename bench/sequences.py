"""A conditional random field on generated sentences, against CRFsuite."""

from functools import partial
from typing import Any

import numpy as np
import sumopt
from peers import CORES
from problems import Data
from report import Table, best_of

ACCURACY = 1e-4
SHAPES = {"9 labels": (4000, 9), "45 labels": (1500, 45)}  # sentences and labels
PENALTIES = (0, 1), (0.1, 0.1)  # c1 and c2
VOCABULARY = 20000

Sentences = tuple[list[list[dict[str, Any]]], list[list[str]]]


def _features(words: list[int], at: int) -> dict[str, Any]:
    near = {f"word{k:+}": str(words[at + k]) for k in range(-2, 3) if 0 <= at + k < len(words)}
    return {"bias": 1.0, "ending": str(words[at] % 300), "pair": str(words[at : at + 2]), **near}


def generate(count: int, labels: int) -> Sentences:
    """From a hidden Markov model. Words have Zipf's frequencies, and most favour a few labels."""
    random = np.random.default_rng(0)
    moves = random.dirichlet(np.full(labels, 0.3), labels).cumsum(axis=1)
    affinities = random.dirichlet(np.full(labels, 0.5 / labels), VOCABULARY).T
    emissions = (affinities / np.arange(2, VOCABULARY + 2)).cumsum(axis=1)

    def draw(cumulative: Any) -> int:
        return int(cumulative.searchsorted(random.random() * cumulative[-1]))

    X, y = [], []
    for length in random.integers(5, 40, count):
        path = [int(random.integers(labels))]
        while len(path) < length:
            path.append(draw(moves[path[-1]]))
        words = [draw(emissions[label]) for label in path]
        X.append([_features(words, at) for at in range(length)])
        y.append(list(map(str, path)))
    return X, y


def _ours(data: Sentences, settings: dict[str, Any], threads: int) -> float:
    return float(sumopt.CRF(tol=ACCURACY, n_jobs=threads, **settings).fit(*data).solve_seconds_)


def _crfsuite(data: Sentences, settings: dict[str, Any]) -> float:
    """The time of its iterations up to the first that is accurate enough; NaN if none is."""
    import sklearn_crfsuite

    optimum = sumopt.CRF(tol=ACCURACY / 100, **settings).fit(*data).objective_
    peer = sklearn_crfsuite.CRF(delta=ACCURACY / 50, max_iterations=2000, **settings).fit(*data)
    seconds = 0.0
    for iteration in peer.training_log_.iterations:
        seconds += float(iteration["time"])
        if iteration["loss"] <= optimum * (1 + ACCURACY):
            return seconds
    return float("nan")


def sequences(_: list[Data]) -> None:
    """Neither side's time includes reading the features. CRFsuite has one thread."""
    title = f"A CRF: seconds to a relative error of {ACCURACY:g}"
    columns = "data", "c1", "c2", "CRFsuite", "one thread", f"{CORES} threads"
    table = Table("sequences", title, *columns, "CRFsuite over those", "one thread over those")
    for name, shape in SHAPES.items():
        data = generate(*shape)
        for c1, c2 in PENALTIES:
            settings = {"c1": c1, "c2": c2, "all_possible_transitions": True}
            one, many = best_of([partial(_ours, data, settings, n) for n in (1, CORES)], 3)
            peer = _crfsuite(data, settings)
            table.add(name, c1, c2, peer, one, many, peer / many, one / many)
