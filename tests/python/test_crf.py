"""Conditional random fields, in Python and in the program, against enumerating every path."""

import gzip
import itertools
import pickle
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, report, sumopt
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sumopt import CRF

LABELS = ["B", "I", "O"]


def make_sequences(count, seed=0):
    """Items are {name: value}. An I never follows an O, and word 0 is always an O."""
    random = np.random.default_rng(seed)
    chances = [[0.2, 0.5, 0.3], [0.2, 0.3, 0.5], [0.5, 0, 0.5]]
    X, y = [], []
    for _ in range(count):
        path = [random.integers(3)]
        for _ in range(random.integers(4)):
            path.append(random.choice(3, p=chances[path[-1]]))
        words = [2 - k + random.integers(3) for k in path]
        sizes = (np.abs(random.normal(path)) + 0.1).round(2).tolist()
        X.append([{f"w:{w}": 1.0, "size": s} for w, s in zip(words, sizes, strict=True)])
        y.append([LABELS[k] for k in path])
    return X, y


X, Y = make_sequences(30)
STATES = {(a, k) for x, y in zip(X, Y, strict=True) for i, k in zip(x, y, strict=True) for a in i}
TRANSITIONS = {pair for y in Y for pair in itertools.pairwise(y)}
ALL_STATES = {(a, k) for a, _ in STATES for k in LABELS}
ALL_TRANSITIONS = set(itertools.product(LABELS, repeat=2))


def enumerate_paths(items, pairs):
    """Every path, and how much of each weight is in its score."""
    column = {pair: j for j, pair in enumerate(pairs)}
    paths = list(itertools.product(LABELS, repeat=len(items)))
    counts = np.zeros((len(paths), len(pairs) + 1))
    for row, path in zip(counts, paths, strict=True):
        for item, label in zip(items, path, strict=True):
            for name, value in item.items():
                row[column.get((name, label), -1)] += value
        for pair in itertools.pairwise(path):
            row[column.get(pair, -1)] += 1
    return paths, counts[:, :-1]


def summed_loss(pairs):
    """A function that gives the loss and its gradient."""
    tables = [enumerate_paths(x, pairs) for x in X]
    seen = sum(c[paths.index(tuple(y))] for (paths, c), y in zip(tables, Y, strict=True))
    counts = np.vstack([c for _, c in tables])
    owners = np.repeat(np.arange(len(X)), [len(c) for _, c in tables])

    def loss(w):
        totals = np.bincount(owners, masses := np.exp(counts @ w))
        return np.log(totals).sum() - seen @ w, (masses / totals[owners]) @ counts - seen

    return loss


def weights_of(model):
    return model.state_features_ | model.transition_features_


@pytest.fixture(scope="module")
def model():
    return CRF(tol=1e-10).fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "pairs"),
    [
        ({}, STATES | TRANSITIONS),
        ({"c1": None, "c2": None, "algorithm": "l2sgd", "period": 3}, STATES | TRANSITIONS),
        ({"c1": 0.5, "c2": 0.1, "all_possible_transitions": True}, STATES | ALL_TRANSITIONS),
        ({"c2": 0.3, "all_possible_states": True}, ALL_STATES | TRANSITIONS),
        ({"mode": "minibatch", "n_jobs": 2}, STATES | TRANSITIONS),
    ],
)
def test_the_optimum_is_that_of_enumeration(settings, pairs):
    c1, c2, pairs = settings.get("c1") or 0, settings.get("c2") or 1, sorted(pairs)
    loss = summed_loss(pairs)

    def objective(parts):  # of the positive and the negative parts of w
        w = np.subtract(*parts.reshape(2, -1))
        value, gradient = loss(w)
        gradient = gradient + 2 * c2 * w
        return value + c1 * parts.sum() + c2 * w @ w, np.r_[gradient, -gradient] + c1

    start = np.zeros(2 * len(pairs))
    best = minimize(objective, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-14)
    fit = CRF(tol=1e-9, **settings).fit(X, Y)
    found = weights_of(fit)
    w = np.array([found.get(pair, 0) for pair in pairs])
    assert found.keys() <= set(pairs)
    np.testing.assert_allclose(w, np.subtract(*best.x.reshape(2, -1)), atol=1e-3)
    assert fit.objective_ == pytest.approx(objective(np.r_[w, -w].clip(0))[0], rel=1e-12)
    assert fit.objective_ - best.fun - 1e-11 <= fit.dual_gap_ <= 1e-9 * fit.objective_
    assert (len(found) < len(pairs)) == (c1 > 0)


def test_predictions_are_those_of_enumeration(model):
    new, truth = make_sequences(10, seed=1)
    new[0][0]["never seen"] = 5.0
    weights = weights_of(model)
    predicted, marginals = model.predict(new), model.predict_marginals(new)
    for items, labels, chances in zip(new, predicted, marginals, strict=True):
        paths, counts = enumerate_paths(items, list(weights))
        p = softmax(counts @ list(weights.values()))
        assert labels == list(paths[p.argmax()]) == model.predict_single(items)
        assert chances == model.predict_marginals_single(items)
        for column, found in zip(np.transpose(paths), chances, strict=True):
            assert found == pytest.approx({k: p[column == k].sum() for k in LABELS})
    assert model.score(new, truth) == np.mean(np.concatenate(predicted) == np.concatenate(truth))


def test_attributes_of_a_fit(model):
    assert model.classes_ == list(dict.fromkeys(itertools.chain(*Y)))
    model.classes_.remove("O")
    assert "O" in model.classes_
    assert sorted(model.attributes_) == sorted({a for a, _ in STATES})
    assert model.num_attributes_ == len(model.attributes_)
    log = model.training_log_
    assert log.last_iteration["loss"] == model.objective_
    assert sum(entry["time"] for entry in log.iterations) == pytest.approx(model.solve_seconds_)
    assert not hasattr(CRF(), "classes_")
    with pytest.raises(NotFittedError):
        CRF().predict(X)


def test_rare_pairs_get_no_weight():
    fit = CRF(min_freq=2).fit([[["a"], ["b"]], [["a"], ["c"]], [["c"]]], [["x", "y"]] * 2 + [["x"]])
    assert weights_of(fit).keys() == {("a", "x"), ("x", "y")}


def test_every_form_of_feature():
    item = {
        "word": "été",
        b"raw": b"bytes",
        "count": np.int64(2),
        "yes": True,
        "no": np.False_,
        "list": ["a", "b", "a"],
        "set": {np.str_("c")},
        "nest": {"x": 0.5, "y": "z", "deep": {"er": ["d"]}},
    }
    flat = dict.fromkeys(["word:été", "raw:bytes", "yes", "list:b", "set:c", "nest:y:z"], 1)
    flat |= {"count": 2, "no": 0, "list:a": 2, "nest:x": 0.5, "nest:deep:er:d": 1}
    y = [["p", "q", "q"]]
    given = CRF(tol=1e-12).fit([[item, ["no", "s", "s"], {}]], y)
    plain = CRF(tol=1e-12).fit([[flat, {"no": 1, "s": 2}, []]], y)
    assert set(given.attributes_) == {*flat, "s"}
    assert weights_of(given) == pytest.approx(weights_of(plain), abs=1e-5)


def test_empty_sequences_and_generators(model):
    fit = CRF(tol=1e-10).fit(map(iter, [[], *X, []]), iter([[], *Y, []]))
    assert weights_of(fit) == weights_of(model)
    assert list(model.predict([[], X[0], []])) == [[], model.predict_single(X[0]), []]
    assert model.predict_single([]) == model.predict_marginals_single([]) == []
    assert model.predict([]).shape == (0,)
    assert model.predict([X[0], X[0]]).shape == (2,)
    assert sum(model.predict_marginals_single([{}])[0].values()) == pytest.approx(1)


def test_held_out_data_is_only_scored(model):
    new, truth = make_sequences(10, seed=1)
    truth[0][0] = "new"
    fit = CRF(tol=1e-10).fit(X, Y, new, truth)
    assert weights_of(fit) == weights_of(model)
    last = fit.training_log_.last_iteration
    assert last["item_accuracy_float"] == model.score(new, truth)
    whole = [a == b for a, b in zip(model.predict(new), truth, strict=True)]
    assert last["instance_accuracy_float"] == np.mean(whole)


def test_pickles_and_files(model):
    saved = clone(model).set_params(model_filename="model").fit(X, Y)
    assert saved.size_ == Path("model").stat().st_size
    for copy in pickle.loads(pickle.dumps(model)), CRF(model_filename="model"):
        assert weights_of(copy) == weights_of(model)
        assert list(copy.predict_marginals(X)) == list(model.predict_marginals(X))
    with pytest.raises(NotFittedError, match="other is missing"):
        CRF(model_filename="other").predict(X)
    Path("other").write_bytes(b"lCRF" + bytes(100))
    with pytest.raises(ValueError, match="CRFsuite"):
        CRF(model_filename="other").predict(X)


def test_model_selection():
    search = GridSearchCV(CRF(), {"c1": [100, 0.1]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"c1": 0.1}
    ragged = np.fromiter(Y, object)
    assert list(map(len, cross_val_predict(CRF(), X, ragged, cv=3))) == list(map(len, Y))


def test_an_unfinished_fit_warns_and_an_interrupted_one_changes_nothing(monkeypatch):
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        fit = CRF(max_iterations=1, tol=1e-12).fit(X, Y)
    before = weights_of(fit)
    monkeypatch.setattr("builtins.print", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        fit.set_params(max_iterations=None, verbose=True).fit(X, Y)
    assert weights_of(fit) == before


@pytest.mark.parametrize(
    ("items", "labels", "message"),
    [
        ([["a"]], ["x", "y"], r"sequence 1 \(from 0\) has 1 items, but 2 labels"),
        ([["a"], "word"], ["x", "y"], "sequence 1, item 1 .*must be a dict or a list of strings"),
        ({"a": 1}, ["x"], "sequence 1 .*must be a list of items"),
        ([["a"]], "x", "sequence 1 .*must be a list of labels"),
        ([["a"]], [3], "sequence 1 .*a label must be a string, not 3"),
        ([{3: 1.0}], ["x"], "sequence 1, item 0 .*a name must be a string"),
        ([{"a": None}], ["x"], "sequence 1, item 0 .*'a' cannot have the value None"),
        ([{}, {"a": np.nan}], ["x", "y"], "sequence 1, item 1 .*nan"),
        ([{"a": "b\0c"}], ["x"], "sequence 1, item 0 .*null character"),
        ([["a"]], ["\ud800"], "sequence 1, item 0 .*surrogate"),
    ],
)
def test_a_bad_sequence_is_named(items, labels, message):
    with pytest.raises(ValueError, match=message):
        CRF().fit([X[0], items], [Y[0], labels])


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"algorithm": "ap"}, (X, Y), "algorithm must be"),
        ({"averaging": True}, (X, Y), "averaging"),
        ({"c2": -1}, (X, Y), "c2 must be"),
        ({}, (X, Y[1:]), "30 sequences, but 29"),
        ({}, ([[]], [[]]), "nothing to train on"),
        ({}, (X, Y, X), "both X_dev and y_dev"),
    ],
)
def test_a_bad_call_is_refused(settings, data, message):
    with pytest.raises(ValueError, match=message):
        CRF(**settings).fit(*data)


def as_text(sequences, labels):
    def line(item, label):
        names = [re.sub(r"[:\\]", r"\\\g<0>", name) for name in item]
        fields = (n if v == 1 else f"{n}:{v}" for n, v in zip(names, item.values(), strict=True))
        return "\t".join([label, *fields]) + "\n"

    return "".join("".join(map(line, x, y)) + "\n" for x, y in zip(sequences, labels, strict=True))


TEXT = as_text(X, Y)
TRAIN = "train", "--loss", "crf"


def test_the_program_and_python_give_one_model():
    Path("data").write_text(TEXT)
    settings = {"all_possible_states": True, "all_possible_transitions": True, "min_freq": 2}
    fit = CRF(c1=0.3, c2=0.6, tol=1e-10, **settings).fit(X, Y)
    flags = "--all-states", "--all-transitions", "--min-frequency", 2, "--l1", 0.01, "--l2", 0.04
    found = report(*TRAIN, "data", *flags, "--tol", 1e-10, "-o", "model", "--trace", "trace")
    assert (found["status"], found["sequences"], found["labels"]) == ("converged", 30, 3)
    assert found["objective"] * 30 == pytest.approx(fit.objective_)
    assert weights_of(CRF(model_filename="model")) == pytest.approx(weights_of(fit), abs=1e-4)
    assert len(Path("trace").read_text().splitlines()) > 2


def test_the_program_predicts_as_python_does():
    fit = CRF(model_filename="model").fit(X, Y)
    new, truth = make_sequences(50, seed=1)
    new[0][0]["never seen"], truth[1][0] = 2.0, "new"
    Path("data").write_text(as_text(new, truth) * 100)  # several blocks
    result = sumopt("predict", "model", "data")
    predicted = fit.predict(new)
    assert result.stdout == "".join("\n".join(labels) + "\n\n" for labels in predicted) * 100
    whole = np.mean([a == b for a, b in zip(predicted, truth, strict=True)])
    assert f"item accuracy {fit.score(new, truth):.6g}, " in result.stderr
    assert f"sequence accuracy {whole:.6g}, on 5000 sequences" in result.stderr
    assert "labels of 100 of" in result.stderr

    unlabelled = as_text(new, [[""] * len(x) for x in new]).encode()
    result = sumopt("predict", "model", "-", "--proba", input=unlabelled)
    header, *rows = (line.split("\t") for line in result.stdout.splitlines() if line)
    found = [dict(zip(header, map(float, row), strict=True)) for row in rows]
    assert (found, result.stderr) == (list(itertools.chain(*fit.predict_marginals(new))), "")
    assert "none of the attributes" in sumopt("predict", "model", "-", input=b"B w 1\n").stderr


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.rstrip().encode("utf-16"),
        ("\n" + TEXT.replace("\n", "\t\n").replace("\n\t\n", "\n \n\n")).encode(),
        gzip.compress(TEXT.encode()),
    ],
    ids=["windows", "utf-16", "padded", "gzip"],
)
def test_text_as_it_is_saved(content):
    sumopt(*TRAIN, "-", "-o", "plain", input=TEXT.encode())
    sumopt(*TRAIN, "-", "-o", "model", input=content)
    assert Path("model").read_bytes() == Path("plain").read_bytes()


def test_names_stay_as_they_are():
    Path("first").write_bytes(b":\ta\\:b\tc\\\\:2\td\\e f:\tcaf\xe9")
    Path("second").write_text("=x\t007\n")
    assert report(*TRAIN, "first", "second", "-o", "model")["sequences"] == 2
    fit = CRF(model_filename="model")
    assert (fit.classes_, fit.attributes_) == ([":", "=x"], ["a:b", "c\\", "d\\e f", "café", "007"])
    assert sumopt("predict", "model", "second").stdout == "=x\n\n"
    sumopt("predict", "model", "second", "-o", "labels.csv")
    assert Path("labels.csv").read_text() == "'=x\n\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\ta\n\ny\tw=10:30pm\n", "data:3: in 'w=10:30pm', '30pm' is not a finite number"),
        ("x\ta\n" * 99999 + "x\ta:1e999\n", "data:100000: "),
        ("x\ta\n" * 99999 + "x\ta\0\n", "data:100000: this is not text"),
        ("x\ta\n\tb\n", "data:2: the label is missing"),
        ("@weight:2\nx\ta\n", "data:1: sequences cannot have weights"),
        ("x a b\ny a c\n", "data: no attributes"),
        ("\n\n", "data: no sequences"),
    ],
    ids=lambda text: text[-12:].encode(),
)
def test_a_bad_line_is_named(text, message):
    Path("data").write_text(text)
    assert message in sumopt(*TRAIN, "data", "-o", "model", status=1).stderr
    assert not Path("model").exists()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("cv data --loss crf", 2, "only with sumopt train"),
        ("train data --loss crf --scale all", 2, "--scale does not apply"),
        ("train data --all-states", 2, "belong to --loss crf"),
        ("train data --loss crf -o data", 2, "is an input"),
        ("train data --loss crf --max-epochs 1 --tol 1e-12", 3, "epoch limit"),
        ("predict model data --scores", 2, "--scores does not apply"),
        ("export model", 1, "conditional random field"),
        ("train data --warm-start model", 1, "conditional random field"),
    ],
)
def test_what_the_program_refuses(words, status, message):
    Path("data").write_text(TEXT)
    CRF(model_filename="model").fit(X, Y)
    assert message in sumopt(*words.split(), status=status).stderr


def test_the_look_for_a_crf_leaves_a_piped_model_whole(binary):
    sumopt("train", "data.svm", "-o", "model")
    piped = sumopt("predict", "/dev/stdin", "data.svm", input=Path("model").read_bytes())
    assert piped.stdout == sumopt("predict", "model", "data.svm").stdout


def test_the_manuals_example(capsys):
    manual = (ROOT / "docs/sequences.md").read_text()
    code, output = re.search(r"```python\n(.*?)```\n\nIt prints `(.*?)`", manual, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out == output + "\n"
