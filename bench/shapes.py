"""Generated data in the shapes that users bring. The seed is fixed."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from problems import Floats
from sklearn.feature_extraction.text import TfidfTransformer

Sample = tuple[Any, Floats]


def _random() -> np.random.Generator:
    return np.random.default_rng(1)


def _csr(values: Any, rows: Any, columns: Any) -> Any:
    """Repeated entries add up, and columns that never occur are dropped."""
    return sp.csr_matrix((values, (rows, np.unique(columns, return_inverse=True)[1])))


def _zipf(random: np.random.Generator, levels: int, count: int) -> Any:
    odds = 1 / np.arange(1, levels + 1) ** 1.1
    return random.choice(levels, count, p=odds / odds.sum())


def gaussian(rows: int, columns: int) -> Floats:
    """Each column follows the one before it, with a correlation of 0.5."""
    x = _random().standard_normal((columns, rows))
    for j in range(1, columns):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    return np.ascontiguousarray(x.T)


def one_hot(rows: int, levels: list[int]) -> Any:
    random, starts = _random(), np.cumsum([0, *levels])
    fields = [start + _zipf(random, n, rows) for start, n in zip(starts, levels, strict=False)]
    numbers = np.tile(np.arange(rows), len(levels))
    return _csr(np.ones(len(numbers)), numbers, np.concatenate(fields))


def scores(x: Any, nonzeros: int) -> Floats:
    """Of a model with `nonzeros` weights, scaled to unit variance."""
    random, w = np.random.default_rng(2), np.zeros(x.shape[1])
    w[random.choice(len(w), nonzeros, replace=False)] = random.standard_normal(nonzeros)
    z = x @ w
    return np.asarray((z - z.mean()) / z.std())


def respond(x: Any, loss: str, nonzeros: int = 0) -> Sample:
    """Targets from the loss's own distribution."""
    random, z = np.random.default_rng(3), scores(x, nonzeros or x.shape[1])
    if loss == "poisson":
        return x, random.poisson(np.exp(z / 2)).astype(float)
    if loss == "tweedie":  # a Poisson number of claims, of gamma size
        return x, random.gamma(2 * random.poisson(np.exp(z / 2)), 0.5)
    if loss in ("logistic", "squared-hinge"):
        return x, np.where(2 * z + random.logistic(size=len(z)) > 1, 1.0, -1.0)
    return x, z + 0.5 * random.standard_t(4 if loss == "quantile" else 100, len(z))


def word_counts(rows: int, words: int, classes: int) -> Sample:
    """Each class has its own order of the words, for a fifth of each document. Lengths span three
    decades, and one document in fifty repeats another, under its own label."""
    random = _random()
    y = random.integers(classes, size=rows)
    documents = np.repeat(np.arange(rows), np.ceil(random.lognormal(4.3, 0.9, rows)).astype(int))
    drawn = _zipf(random, words, len(documents))
    orders = np.array([random.permutation(words) for _ in range(classes)])
    drawn = np.where(random.random(len(drawn)) < 0.2, orders[y[documents], drawn], drawn)
    source = np.where(random.random(rows) < 0.02, random.integers(rows, size=rows), np.arange(rows))
    return _csr(np.ones(len(drawn)), documents, drawn)[source], y.astype(float)


def text(rows: int, words: int) -> Sample:
    counts, y = word_counts(rows, words, 8)
    return TfidfTransformer().fit_transform(counts), np.where(y < 4, 1.0, -1.0)


def clusters(rows: int, columns: int, classes: int) -> Sample:
    random = _random()
    y, centres = random.integers(classes, size=rows), random.normal(0, 0.25, (classes, columns))
    return centres[y] + random.normal(-0.2, 0.25, (rows, columns)), y.astype(float)


def embeddings(rows: int, columns: int, classes: int) -> Sample:
    """A network's hidden layer, in single precision, over classes that overlap."""
    inputs, y = clusters(rows, 16, classes)
    width = inputs.shape[1]
    layer = np.random.default_rng(4).normal(0, np.sqrt(2 / width), (width, columns))
    return np.maximum(0, inputs @ layer).astype(np.float32), y
