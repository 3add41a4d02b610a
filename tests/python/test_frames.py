"""Data frames, read by the rules of a CSV table."""

import datetime
import decimal
import json
import pickle
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sumopt
from conftest import ESTIMATORS, run
from conftest import sumopt as program
from sklearn.base import is_classifier
from sklearn.model_selection import cross_val_score


def make_table(rows=240):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "age": random.normal(4, 1, rows).round(3),
            "town": random.choice(["Ay", 'O\'Neil, "Jr"', "Llanfairpwllgwyngyll", " Åre "], rows),
            "class": pd.Categorical(
                random.choice(["u", "v", "w"], rows), ["w", "v", "u", "unused"]
            ),
            "cars": pd.array(random.integers(0, 4, rows), "Int64"),
            "owns": random.random(rows) < 0.5,
        }
    )
    score = (
        table.age - 4 + (table.town == "Ay") - (table["class"] == "v") + random.normal(size=rows)
    )
    table.loc[::17, "town"] = table.loc[3::19, "cars"] = table.loc[5::23, "age"] = None
    return table, score.to_numpy()


def through_parquet(table):
    pq.write_table(pa.table(table), "table.parquet", row_group_size=50)
    return duckdb.read_parquet("table.parquet")


def in_batches(table):
    whole = pa.table(pd.concat([table[:3], table], ignore_index=True)).slice(3)
    return pa.RecordBatchReader.from_batches(whole.schema, whole.to_batches(max_chunksize=37))


KINDS = {
    "pandas": lambda table: table.set_axis(table.index[::-1]),
    "objects": lambda table: table.astype(object),
    "pandas on arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "pyarrow": pa.table,
    "batches": in_batches,
    "duckdb": through_parquet,
}


def predicted(*words):
    return program("predict", *words).stdout.splitlines()


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_frame_and_its_csv_give_one_model(kind):
    table, score = make_table()
    whole = table.assign(y=np.where(score > 0, "yes", "no"))
    whole.to_csv("data.csv", index=False)
    program("train", "data.csv", "--label", "y", "--missing", "mean", "--tol", 1e-12, "-o", "model")
    model, settings = sumopt.load_model("model"), {"missing": "mean", "tol": 1e-12}
    estimator = sumopt.LogisticRegression(**settings).fit(kind(table), whole.y)
    assert list(estimator.feature_names_) == model.feature_names
    assert list(estimator.feature_names_in_) == list(table)
    for coef in (
        estimator.coef_,
        sumopt.solve(kind(table), whole.y, **settings).coef,
        sumopt.solve(kind(whole), "y", **settings).coef,
        sumopt.path(kind(whole), "y", l2=[1, 1 / len(table)], **settings)[1].coef,
    ):
        np.testing.assert_allclose(coef, model.coef, atol=1e-5)
    assert len(sumopt.path(kind(whole), "y", points=3, **settings)) == 3
    scores = np.float64(predicted("model", "data.csv", "--scores"))
    unlabelled = whole.assign(y=whole.y.mask(score > 1)).iloc[:, ::-1]
    np.testing.assert_array_equal(model.decision_function(kind(unlabelled)), scores)
    np.testing.assert_allclose(estimator.decision_function(kind(table)), scores, atol=1e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_takes_text(name):
    table, score = make_table()
    table = table[["town", "class", "age"]].fillna({"age": 4})
    model = getattr(sumopt, name)()
    y = np.where(score > 0, "yes", "no") if is_classifier(model) else np.exp(score / 3)
    copy = pickle.loads(pickle.dumps(model.fit(table, y)))
    dummies = pd.get_dummies(table.assign(town=table.town.str.strip()), prefix_sep="=")
    dummies = dummies[model.feature_names_].astype(float)
    expected = model.predict(table)
    assert list(model.predict(dummies.to_numpy())) == pytest.approx(list(expected))
    np.testing.assert_array_equal(copy.predict(pa.table(table.iloc[:, ::-1])), expected)
    assert model.score(table, y) == pytest.approx(
        getattr(sumopt, name)().fit(dummies, y).score(dummies, y), abs=0.02
    )
    table.to_csv("data.csv", index=False)
    sumopt.save_model(model, "model")
    lines = predicted("model", "data.csv")
    assert (
        lines == list(expected)
        if is_classifier(model)
        else np.allclose(np.float64(lines), expected)
    )
    assert not hasattr(model.fit(dummies.to_numpy(), y), "feature_names_")


def test_a_result_keeps_its_table_and_its_words():
    table, score = make_table()
    table.assign(y=(words := np.where(score > 0, "yes", "no"))).to_csv("data.csv", index=False)
    result = sumopt.solve(table, words, missing="zero", categorical=["cars"], ignore="owns")
    sumopt.save_model(result, "model")
    assert (
        "cars=2" in (names := sumopt.load_model("model").feature_names) and "owns=True" not in names
    )
    assert predicted("model", "data.csv") == list(result.predict_top(table, 1)[0][:, 0])
    assert "accuracy" in program("predict", "model", "data.csv").stderr


@pytest.mark.parametrize("kind", [KINDS["pandas"], pa.table])
def test_an_exposure_and_weights_can_be_columns(kind):
    table, score = make_table()
    table["years"], counts = np.linspace(0.5, 2, len(table)), np.floor(np.exp(score / 2))
    table.assign(y=counts, w=(weights := np.arange(len(table)) % 3)).to_csv("data.csv", index=False)
    words = (
        "--loss poisson --label y --exposure years --weights w --missing mean --l2 0.01 --tol 1e-12"
    )
    program("train", "data.csv", *words.split(), "-o", "model")
    expected, settings = (
        np.float64(predicted("model", "data.csv")),
        {"missing": "mean", "tol": 1e-12},
    )
    model = sumopt.PoissonRegressor(alpha=0.01, exposure_column="years", **settings)
    np.testing.assert_allclose(
        model.fit(kind(table), counts, weights).predict(kind(table)), expected, 1e-5
    )
    result = sumopt.solve(
        kind(table),
        counts,
        loss="poisson",
        l2=0.01,
        exposure="years",
        sample_weight=weights,
        **settings,
    )
    for fitted in model, result:
        sumopt.save_model(fitted, "copy")
        np.testing.assert_allclose(np.float64(predicted("copy", "data.csv")), expected, 1e-5)


def test_dates_decimals_and_long_integers():
    days = [datetime.date(2024, 1, 31), datetime.date(1960, 2, 1)] * 3
    table = pa.table(
        {
            "day": days,
            "time": [
                datetime.datetime(1969, 12, 31, 23, 59, 59, 500000),
                datetime.datetime(2024, 1, 31),
            ]
            * 3,
            "price": pa.array(
                [decimal.Decimal(k) / 100 for k in (-5, 1, 10**22, 7, 0, 3)], pa.decimal128(30, 2)
            ),
            "code": pa.array([2**64 - 1, 2**64 - 2] * 3, pa.uint64()),
            "lists": [[1]] * 6,
        }
    )
    with pytest.raises(ValueError, match=r"'lists'.*no number"):
        sumopt.Ridge().fit(table, range(6))
    sumopt.save_model(
        sumopt.solve(table, range(6), loss="squared", ignore="lists", categorical="code"), "model"
    )
    exported = json.loads(program("export", "model").stdout)
    assert exported["feature_names"] == [
        *(
            "day=1960-02-01",
            "day=2024-01-31",
            "time=1969-12-31 23:59:59.500000000",
            "time=2024-01-31",
        ),
        *("price", f"code={2**64 - 2}", f"code={2**64 - 1}"),
    ]
    assert exported["columns"][2]["mean"] == pytest.approx(1e20 / 6)


def test_gaps_in_a_table_of_numbers_follow_the_model():
    table = pd.DataFrame(
        {"a": [1, np.nan, 3, 5], "b": [True, False, False, True], "y": [1, 2, 3, 5]}
    )
    table.astype({"b": int}).to_csv("data.csv", index=False)
    program("train", "data.csv", "--loss", "squared", "--missing", "mean", "-o", "model")
    expected = np.float64(predicted("model", "data.csv"))
    np.testing.assert_array_equal(sumopt.load_model("model").predict(table), expected)
    plain = sumopt.Ridge().fit(filled := table[["a", "b"]].fillna(3).astype(float), table.y)
    np.testing.assert_allclose(plain.predict(pa.table(filled.iloc[:, ::-1])), plain.predict(filled))


def test_faults_are_named():
    table, score = make_table()
    with pytest.raises(ValueError, match=r"row 3 \(from 0\).*'cars'.*missing=\"mean\""):
        sumopt.Ridge().fit(table, score)
    with pytest.raises(ValueError, match="must be a data frame"):
        sumopt.Ridge(missing="mean").fit(np.eye(3), range(3))
    with pytest.raises(ValueError, match="Input y contains"):
        sumopt.LogisticRegression().fit(table[["town"]][:3], pl.Series(["a", None, "b"]))
    model = sumopt.Ridge(missing="mean").fit(table, score)
    with pytest.raises(ValueError, match="no column 'town'"):
        model.predict(pl.from_pandas(table.drop(columns="town")))
    lazy = pl.from_pandas(table).lazy()
    for call in (model.predict, lambda x: model.fit(x, score), lambda x: sumopt.solve(x, score)):
        with pytest.raises(TypeError, match="collect"):
            call(lazy)
    model.fit(table, score)
    with pytest.warns(UserWarning, match="never saw"):
        model.predict(table.assign(town="Elsewhere"))
    assert cross_val_score(model, table, score).min() > 0.3


def test_pandas_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import pandas, sumopt
table = pandas.DataFrame({"a": ["u", None, "v", "u"], "y": [1, 2, 3, 1.5]})
print(*sumopt.Ridge().fit(table[["a"]], table.y).feature_names_)
"""
    assert run(sys.executable, "-c", script).stdout.split() == ["a=u", "a=v"]


def test_levels_are_spelled_alike_in_every_library():
    times = pd.Timestamp("2020", tz="Europe/Oslo") + pd.to_timedelta([1, 13, 25] * 2, "h")
    table = pd.DataFrame(
        {"time": times, "size": np.float32([0.1, 0.2] * 3)}, index=[5, 3, 9, 1, 0, 7]
    )
    model = sumopt.Ridge(categorical="size").fit(pa.table(table), range(6))
    assert list(model.feature_names_[[0, 1, 3]]) == [
        "time=2020-01-01",
        "time=2020-01-01 12:00:00",
        "size=0.1",
    ]
    assert len(model.feature_names_) == 5
    np.testing.assert_array_equal(
        model.predict(table[:1]), model.predict(pl.from_pandas(table))[:1]
    )


def test_booleans_among_numbers_stay_numbers():
    table = pd.DataFrame({"a": [1.0, 2, 4], "b": [True, False, True]})
    sumopt.save_model(model := sumopt.Ridge().fit(table, range(3)), "model")
    table.to_csv("data.csv", index=False)
    np.testing.assert_allclose(np.float64(predicted("model", "data.csv")), model.predict(table))
    np.testing.assert_allclose(model.predict(pa.table(table)), model.predict(table))
