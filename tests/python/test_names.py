"""Column names, word labels and the index base, between Python, model files and the program."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ESTIMATORS, make_data, write_libsvm
from conftest import sumopt as program

pytestmark = pytest.mark.filterwarnings("error")
WORDS = np.array(["", "zèbre", "Ant", "10"])


def make_frame(classes=2):
    x, y = make_data(classes, rows=60, features=3)
    return pd.DataFrame(x, columns=["a", "b c", "é"]), y


def predicted(*words):
    return program("predict", "model", *words).stdout.split()


def make(name, **settings):
    return getattr(sumopt, name)(**settings, **({"cv": 2} if "CV" in name else {}))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_saved_estimator_keeps_its_columns(name):
    frame, y = make_frame()
    model = make(name).fit(frame, y)
    sumopt.save_model(pickle.loads(pickle.dumps(model)), "model")
    (swapped := frame.assign(y=y).iloc[:, ::-1]).to_csv("new.csv")
    np.testing.assert_allclose(np.float64(predicted("new.csv")), model.predict(frame), 1e-5)
    loaded = sumopt.load_model("model")
    assert loaded.feature_names == list(frame)
    np.testing.assert_allclose(loaded.predict(swapped), model.predict(frame))


def test_a_feature_named_y_is_no_label():
    frame, y = make_frame()
    frame = frame.rename(columns={"a": "y"})
    sumopt.save_model(model := sumopt.LinearSVC().fit(frame, y), "model")
    frame.assign(z=y).to_csv("new.csv", index=False)
    assert "accuracy" not in program("predict", "model", "new.csv").stderr
    accuracy = f"accuracy {model.score(frame, y):.5g},"
    assert accuracy in program("predict", "model", "new.csv", "--label", "z").stderr


@pytest.mark.parametrize("classes", [2, 3])
def test_word_labels_are_kept(classes):
    frame, y = make_frame(classes)
    words = pd.Series(pd.Categorical(WORDS[y.astype(int)], WORDS[1:], ordered=True))
    frame.assign(y=words).to_csv("new.csv", index=False)
    model, result = sumopt.LogisticRegression().fit(frame, words), sumopt.solve(frame, words)
    best = result.predict_top(frame.iloc[:, ::-1], 1)[0][:, 0]
    assert (best == words).mean() > 0.6
    for fitted, expected in (model, model.predict(frame)), (result, best):
        sumopt.save_model(fitted, "model")
        assert predicted("new.csv") == list(expected)
        assert list(sumopt.load_model("model").predict(frame)) == list(expected)
    weighed = sumopt.solve(frame, words, class_weight={"Ant": 5}).objective
    assert weighed == pytest.approx(
        sumopt.solve(frame, words, sample_weight=np.where(words == "Ant", 5, 1)).objective
    )


def test_thousands_of_classes_keep_their_labels():
    x, y = sp.identity(4097, format="csr"), 10 * np.arange(4097)
    x, y = sp.vstack([x, x]), np.r_[y, y]
    sumopt.save_model(sumopt.LinearSVC(C=1e-4, tol=0.5).fit(x[:, :2], y), "model")
    np.testing.assert_array_equal(sumopt.load_model("model").classes, np.unique(y))


def test_the_index_base_is_kept():
    Path("train").write_text("1 0:1\n10 1:1\n100 2:1\n0 0:0\n111 0:1 1:1 2:1\n")
    Path("test").write_text("10 1:1\n100 2:1\n")
    x, y = sumopt.load_svmlight("train")
    program("convert", "train", "-o", "train.sumdata")
    mapped, exact = sumopt.load_sumdata("train.sumdata"), {"loss": "squared", "l2": 0}
    for model, given in (
        (sumopt.LinearRegression().fit(x, y), None),
        (sumopt.RidgeCV([1e-9]).fit(mapped.X, y), None),
        (sumopt.solve(x, y, **exact), None),
        (sumopt.solve(mapped, **exact), None),
        (sumopt.LinearRegression().fit(x[:4], y[:4]), True),
    ):
        sumopt.save_model(model, "model", zero_based=given)
        np.testing.assert_allclose(np.float64(predicted("test")), [10, 100], 1e-5)
    for model in sumopt.load_model("model"), sumopt.LinearRegression().fit(x, y):
        with pytest.raises(ValueError, match="zero_based=True"):
            model.predict(sumopt.load_svmlight("test", n_features=3)[0])
        rows = sumopt.load_svmlight("test", zero_based=True)[0]
        np.testing.assert_allclose(model.predict(rows), [10, 100])
    with pytest.raises(ValueError, match="indices start at 0"):
        sumopt.save_model(sumopt.load_model("model"), "copy", zero_based=False)


def test_an_unknown_base_is_not_claimed_in_silence():
    x, y = make_data(2)
    sumopt.save_model(sumopt.LinearSVC().fit(x, y), "model")
    assert not sumopt.load_model("model")._schema
    model = sumopt.LinearSVC().fit(x, WORDS[y.astype(int)])
    with pytest.warns(UserWarning, match="zero_based"):
        sumopt.save_model(model, "model")
    sumopt.save_model(model, "model", zero_based=False)
    Path("data").write_text(
        "".join(
            "Ant" + line[1:] for line in write_libsvm(Path("d"), x, y).read_text().splitlines(True)
        )
    )
    assert predicted("data") == list(model.predict(x))


TABLE = pd.DataFrame(
    {
        "x": [1.5, np.nan, 3, 4, 5, 6],
        "fuel": ["gas", "ev", 'o,"il'] * 2,
        "t": np.linspace(0, 1, 6),
        "y": [1, 5, 9, 2, 6, 10],
    }
)


@pytest.mark.parametrize("more", [(), ("--hash-bits", 4), ("--offset", "t")])
def test_a_frame_is_read_as_the_program_reads_it(more):
    TABLE.to_csv("data.csv", index=False)
    program("train", "data.csv", "--loss", "squared", "--missing", "mean", *more, "-o", "model")
    model = sumopt.load_model("model")
    assert model.feature_names == json.loads(program("export", "model").stdout)["feature_names"]
    expected = np.float64(predicted("data.csv"))
    np.testing.assert_allclose(model.predict(TABLE.iloc[:, ::-1]), expected, 1e-5)
    if "--hash-bits" not in more:
        batch = pd.get_dummies(TABLE.drop(columns="y")[2:4], prefix_sep="=")
        np.testing.assert_allclose(model.predict(batch), expected[2:4], 1e-5)
        with pytest.raises(ValueError, match="reindex"):
            model.predict(pd.get_dummies(TABLE, prefix_sep="=", drop_first=True))
    sumopt.save_model(model, "copy")
    assert Path("copy").read_bytes() == Path("model").read_bytes()


def test_a_frames_decimal_point_marks_no_thousands():
    Path("data.csv").write_text("a;k;y\n1.200,5;u;1\n2.300,5;v;2\n1,25;u;3\n")
    program("train", "data.csv", "--loss", "squared", "-o", "model")
    model = sumopt.load_model("model")
    assert model.predict(pd.DataFrame({"a": [1.234], "k": ["u"]})) == model.predict([[1.234, 1, 0]])


def test_a_mapped_table_keeps_its_levels_and_words():
    TABLE.assign(y=list("pqrpqr")).dropna().to_csv("data.csv", index=False)
    program("convert", "data.csv", "-o", "data.sumdata")
    data = sumopt.load_sumdata("data.sumdata")
    result = sumopt.solve(data, l2=1e-3, upper={"fuel=gas": 0})
    assert (result.coef[:, data.columns.index("fuel=gas")] <= 0).all()
    sumopt.save_model(result, "model")
    assert predicted("data.csv") == list("prpqr")
    assert list(sumopt.solve(data, [0, 1, 0, 1, 1]).classes) == [0, 1]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_match_series_by_name(name):
    frame, y = make_frame()
    named = {"lower": pd.Series({"é": 0.3, "a": -0.01}), "upper": {"b c": -0.2}}
    listed = {"lower": [-0.01, -np.inf, 0.3], "upper": pd.Series([np.inf, -0.2, np.inf])}
    cases = [(named, listed)]
    if name in ("Lasso", "LassoCV", "ElasticNetCV", "QuantileRegressor"):
        cases += [
            ({"groups": pd.Series({"é": "u", "a": "v", "b c": "v"})}, {"groups": list("vvu")})
        ]
    for named, listed in cases:
        expected = make(name, **listed).fit(frame, y).coef_
        np.testing.assert_array_equal(make(name, **named).fit(frame, y).coef_, expected)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("lower", [0.4, 0, -1]),
        ("upper", [0, 1, -0.4]),
        ("penalty_factors", [9, 1, 0]),
        ("groups", [1, 1, 2]),
    ],
)
@pytest.mark.parametrize("columns", [["a", "b", "c"], [2, 0, 1]])
def test_solve_and_path_match_series_by_name(name, values, columns):
    frame, y = make_frame()
    frame.columns = columns
    for train in sumopt.solve, lambda *data, **more: sumopt.path(*data, points=3, **more)[1]:
        expected = train(frame, y, l1=0.02, **{name: values}).coef
        named = {name: pd.Series(values, columns).iloc[::-1]}
        np.testing.assert_array_equal(train(frame, y, l1=0.02, **named).coef, expected)


def test_names_that_do_not_fit_are_refused():
    frame, y = make_frame()
    for rows, given, cause in (
        (frame, {"lower": pd.Series({"z": 0})}, r"lower names \['z'\]"),
        (frame, {"upper": pd.Series([0, 1], ["a", "a"])}, "more than once"),
        (frame, {"groups": {"a": 0}}, "groups lacks"),
        (frame.to_numpy(), {"lower": pd.Series(0, frame.columns)}, "X has no column names"),
    ):
        with pytest.raises(ValueError, match=cause):
            sumopt.Lasso(**given).fit(rows, y)
    with pytest.raises(ValueError, match="two features have the name 'a'"):
        sumopt.save_model(sumopt.solve(frame.set_axis(list("aab"), axis=1), y), "model")


def test_export_gives_no_index_base_that_the_model_lacks(binary):
    x, y = binary
    np.save("x.npy", x)
    np.savetxt("y.txt", y)
    np.savetxt("data.csv", np.c_[y, x], delimiter=",")

    def base(path="model"):
        return json.loads(program("export", path).stdout)["index_base"]

    for words in ["x.npy", "--labels", "y.txt"], ["data.csv"], ["data.svm"]:
        program("train", *words, "-o", "model")
        assert base() == (1 if words == ["data.svm"] else None)
    program("export", "model", "--format", "liblinear", "-o", "theirs")
    assert base("theirs") == 1
    sumopt.save_model(sumopt.solve(x, y), "model")
    assert base() is None
