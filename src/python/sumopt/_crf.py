"""A linear-chain conditional random field, with the interface of sklearn-crfsuite's."""

import os
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from statistics import fmean
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state

from . import _library as abi
from ._base import number
from ._chain import Chain, Weights, load_chain, train_chain
from ._monitor import Progress
from ._sequences import Items, LabelledSequences, Labels, read_labels
from ._solve import make_options
from ._warnings import warn_of

_REFUSED = "pa_type", "c", "error_sensitive", "averaging", "variance", "gamma", "trainer_cls"


@dataclass
class TrainingLog:
    """An entry for each epoch: `num`, `time` in seconds, and `loss` and `gap` in the units of the
    summed objective. Those two are estimates, except in the last entry."""

    sequences: int
    verbose: bool = field(repr=False)
    iterations: list[dict[str, Any]] = field(default_factory=list, repr=False)
    seconds: float = 0

    @property
    def last_iteration(self) -> dict[str, Any]:
        return self.iterations[-1]

    def record(self, line: Progress) -> None:
        epoch = len(self.iterations) + 1
        loss, gap = line.objective * self.sequences, line.gap * self.sequences
        time, self.seconds = line.seconds - self.seconds, line.seconds
        self.iterations.append({"num": epoch, "time": time, "loss": loss, "gap": gap})
        if self.verbose:
            print(f"epoch {epoch}  objective {loss:.8g}  gap {gap:.1e}  {line.seconds:.2f} s")

    def close(self, report: abi.Report) -> None:
        """The last entry stands for the model that was kept."""
        if not self.iterations:
            self.iterations.append({"num": 0, "time": 0.0})
        last, n = self.last_iteration, self.sequences
        last |= {"loss": report.objective * n, "gap": report.gap * n}
        last["time"] += report.solve_seconds - self.seconds
        self.seconds = report.solve_seconds


@dataclass(eq=False, repr=False)
class CRF(BaseEstimator):
    """Minimizes  the sum over the sequences of -log p(labels) + c1 |w|_1 + c2 |w|^2.

    A sequence is a list of items, and an item is a list of strings or a dict of features. The
    solve stops when `dual_gap_` is at most `tol` times `objective_`, or after `max_iterations`
    epochs. `fit` writes the model to `model_filename`, and without a `fit` it is read from there.
    """

    algorithm: str | None = None
    min_freq: float | None = 0
    all_possible_states: bool | None = False
    all_possible_transitions: bool | None = False
    c1: float | None = 0
    c2: float | None = 1
    max_iterations: int | None = None
    _: KW_ONLY
    verbose: bool = False
    model_filename: str | os.PathLike[str] | None = None
    tol: float = 1e-4
    method: str = "auto"
    mode: str = "auto"
    n_jobs: int | None = None
    random_state: Any = None

    # These only steer CRFsuite on its way to the same optimum, and are ignored.
    num_memories: int | None = None
    epsilon: float | None = None
    period: int | None = None
    delta: float | None = None
    linesearch: str | None = None
    max_linesearch: int | None = None
    calibration_eta: float | None = None
    calibration_rate: float | None = None
    calibration_samples: int | None = None
    calibration_candidates: int | None = None
    calibration_max_trials: int | None = None
    keep_tempfiles: bool = False

    # These ask for another model, and are refused.
    pa_type: int | None = None
    c: float | None = None
    error_sensitive: bool | None = None
    averaging: bool | None = None
    variance: float | None = None
    gamma: float | None = None
    trainer_cls: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.target_tags.required = False, True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        has_file = self.model_filename is not None and os.path.exists(self.model_filename)
        return has_file or hasattr(self, "_fitted")

    def fit(
        self,
        X: Iterable[Items],
        y: Iterable[Labels],
        X_dev: Iterable[Items] | None = None,
        y_dev: Iterable[Labels] | None = None,
    ) -> Self:
        """Held-out sequences do not change the model. Their accuracies are added to
        `training_log_.last_iteration`. After an exception the estimator is as it was before."""
        if (X_dev is None) != (y_dev is None):
            raise ValueError("give both X_dev and y_dev, or neither")
        self._refuse_other_objectives()
        options, sequences = self._options(), LabelledSequences(X, y)
        data = sequences.data
        data.all_possible_states = bool(self.all_possible_states)
        data.all_possible_transitions = bool(self.all_possible_transitions)
        data.min_frequency = 0 if self.min_freq is None else number("min_freq", self.min_freq)
        options.l1, options.l2 = options.l1 / data.count, options.l2 / data.count

        log = TrainingLog(data.count, self.verbose)
        chain, report = train_chain(sequences, options, log.record)
        log.close(report)
        warn_of([report], options)
        if X_dev is not None and y_dev is not None:
            items, whole = _accuracies(chain, X_dev, y_dev)
            log.last_iteration.update(item_accuracy_float=items, instance_accuracy_float=whole)
            if self.verbose:
                print(f"held out: item accuracy {items:.6g}, sequence accuracy {whole:.6g}")
        if self.model_filename is not None:
            chain.save(self.model_filename)
        self._fitted, self.training_log_ = chain, log
        self.objective_, self.dual_gap_ = log.last_iteration["loss"], log.last_iteration["gap"]
        self.solve_seconds_, self.n_iter_ = report.solve_seconds, report.epochs
        return self

    def _refuse_other_objectives(self) -> None:
        if str(self.algorithm).lower().replace("-", "") not in ("none", "lbfgs", "l2sgd"):
            raise ValueError(
                "algorithm must be 'lbfgs' or 'l2sgd', which maximize the likelihood as sumopt "
                f"does, not {self.algorithm!r}"
            )
        for name in _REFUSED:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} has no meaning for sumopt's solvers: leave it out")

    def _options(self) -> abi.Options:
        """With the penalties of the sum, not yet of the mean."""
        state = self.random_state
        settings = {
            "l1": 0 if self.c1 is None else number("c1", self.c1),
            "l2": 2 * (1 if self.c2 is None else number("c2", self.c2)),
            "tol": self.tol,
            "max_epochs": self.max_iterations,
            "method": self.method,
            "mode": self.mode,
            "threads": None if self.n_jobs is None else effective_n_jobs(self.n_jobs),
            "seed": None if state is None else int(check_random_state(state).randint(2**31)),
        }
        return make_options(settings)

    @property
    def _chain(self) -> Chain:
        if not hasattr(self, "_fitted"):
            if self.model_filename is None or not os.path.exists(self.model_filename):
                lack = (
                    "" if self.model_filename is None else f", and {self.model_filename} is missing"
                )
                raise NotFittedError(f"this CRF has not been fitted{lack}")
            self._fitted = load_chain(self.model_filename)
        return self._fitted

    def predict(self, X: Iterable[Items]) -> NDArray[np.object_]:
        """A list of labels for each sequence: its likeliest. Unknown attributes are ignored."""
        sequences = self._chain.read(X)
        return _as_array(sequences.split(self._chain.tag(sequences)))

    def predict_single(self, xseq: Items) -> list[str]:
        return self._chain.tag(self._chain.read([xseq]))

    def predict_marginals(self, X: Iterable[Items]) -> NDArray[np.object_]:
        """A list for each sequence, with each item's probabilities by label."""
        sequences = self._chain.read(X)
        return _as_array(sequences.split(self._chain.marginals(sequences)))

    def predict_marginals_single(self, xseq: Items) -> list[dict[str, float]]:
        return self._chain.marginals(self._chain.read([xseq]))

    def score(self, X: Iterable[Items], y: Iterable[Labels]) -> float:
        """The share of the items that get the right label."""
        return _accuracies(self._chain, X, y)[0]

    @property
    def classes_(self) -> list[str]:
        """In order of arrival. It is a new list each time, since callers often remove "O"."""
        return list(self._chain.labels)

    @property
    def attributes_(self) -> list[str]:
        """Those with a nonzero weight."""
        return list(self._chain.used_attributes)

    @property
    def num_attributes_(self) -> int:
        return len(self._chain.used_attributes)

    @property
    def state_features_(self) -> Weights:
        """The nonzero weights, by attribute and label."""
        return self._chain.states

    @property
    def transition_features_(self) -> Weights:
        """The nonzero weights, by an item's label and that of the next."""
        return self._chain.transitions

    @property
    def size_(self) -> int:
        """The bytes of the model's file."""
        return len(self._chain.to_bytes())


def _as_array(lists: list[list[Any]]) -> NDArray[np.object_]:
    """scikit-learn's tools join and index arrays. Lists of one length must not become a matrix."""
    return np.fromiter(lists, object, len(lists))


def _accuracies(chain: Chain, X: Iterable[Items], y: Iterable[Labels]) -> tuple[float, float]:
    """Of the items, and of the sequences that have any."""
    sequences = chain.read(X)
    if not (truth := read_labels(y, sequences.lengths)):
        raise ValueError("there is nothing to score: no sequence has an item")
    is_right = [a == b for a, b in zip(chain.tag(sequences), truth, strict=True)]
    return fmean(is_right), fmean(all(own) for own in sequences.split(is_right) if own)
