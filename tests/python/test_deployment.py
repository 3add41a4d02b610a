"""A model's scores outside sumopt: in SQLite, from the JSON export, and in ONNX."""

import csv
import json
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sumopt
from conftest import ESTIMATORS, make_data
from conftest import sumopt as program
from onnx.reference import ReferenceEvaluator
from skl2onnx import to_onnx
from sklearn.base import is_classifier

NAME = 'it\'s `a` "name"; --'
LEVELS = [
    "O'Neil",
    'say "hi"',
    "two  words",
    "a\nb",
    "'); DROP TABLE t; --",
    "Åre",
    "007",
    "7",
    "@",
]


def make_table(rows=200):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            NAME: random.choice(LEVELS, rows),
            "select": random.normal(size=rows),
            "zone": random.integers(1, 4, rows),
            "owns": random.random(rows) < 0.5,
            "years": random.uniform(0.5, 2, rows),
            "y": random.integers(0, 3, rows),
        }
    )
    table.loc[::7, "select"] = table.loc[::11, NAME] = None
    return table


def in_sqlite(table):
    with sqlite3.connect(":memory:") as database:
        table.to_sql("t", database, index=False)
        expression = program("export", "model", "--format", "sql").stdout
        scores = database.execute(f"SELECT {expression} FROM t").fetchall()
    database.close()
    return np.array(scores, float)


def from_json(table):
    model = json.loads(program("export", "model").stdout)
    coef = np.transpose(model["coef"])
    scores = np.tile(model["intercept"], (len(table), 1))
    for column in model["columns"]:
        for i, cell in enumerate(table[column["name"]]):
            if column["role"] == "number":
                scores[i] += coef[column["feature"]] * (
                    column["fill"] if cell in model["gaps"] else float(cell)
                )
            elif column["role"] == "text" and cell in column["levels"]:
                scores[i] += coef[column["feature"] + column["levels"].index(cell)]
            elif column["role"] == "exposure":
                scores[i] += np.log(float(cell))
    return scores


def scores_of(path):
    return np.loadtxt(program("predict", "model", path, "--scores").stdout.splitlines(), ndmin=2)


def as_text(path, **more):
    return pd.read_csv(path, dtype=str, keep_default_na=False, **more)


@pytest.mark.parametrize(
    "words", ["--loss squared --l1 0.01", "--loss multinomial", "--loss poisson --exposure years"]
)
def test_exports_give_the_programs_scores(words):
    (table := make_table()).to_csv("data.csv", index=False)
    program(
        "train",
        "data.csv",
        "--missing",
        "mean",
        "--categorical",
        "zone",
        *words.split(),
        "-o",
        "model",
    )
    np.testing.assert_allclose(from_json(as_text("data.csv")), scores_of("data.csv"), atol=1e-12)
    table.loc[1:4, NAME] = ["never seen", "  O'Neil\t", "A\u030are", "7.0"]
    table.astype({"zone": float}).to_csv("new.csv", index=False, na_rep="NA")
    for stored in table, table.astype({"zone": float}), as_text("new.csv"):
        np.testing.assert_allclose(in_sqlite(stored), scores_of("new.csv"), atol=1e-12)


def test_sql_reads_formatted_numbers():
    Path("data.csv").write_text(
        "price;rate;size;y\n1.200,50 €;7,5%;1,5;1\n(3,25 €);12%;-2;2\n;1%;?;4\n"
    )
    program("train", "data.csv", "--loss", "squared", "--missing", "zero", "-o", "model")
    np.testing.assert_allclose(in_sqlite(as_text("data.csv", sep=";")), scores_of("data.csv"))


def test_sql_of_a_wide_table_and_its_refusals():
    table = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(20, 1500)))
        .add_prefix("x")
        .assign(y=range(20))
    )
    table.to_csv("data.csv", index=False)
    program("train", "data.csv", "--loss", "squared", "-o", "model")
    np.testing.assert_allclose(in_sqlite(table), scores_of("data.csv"), atol=1e-10)
    assert np.isnan(in_sqlite(table.assign(x3=np.nan))).all()
    with pytest.raises(sqlite3.OperationalError, match="no such column: x3"):
        in_sqlite(table.drop(columns="x3"))
    make_table().to_csv("data.csv", index=False)
    program("train", "data.csv", "--missing", "mean", "--hash-bits", 4, "-o", "model")
    assert "hashed" in program("export", "model", "--format", "sql", status=1).stderr


def test_predictions_carry_an_id():
    ids = [f"{k:06}" for k in range(30_000)]
    ids[:4] = "NA", 'a, "b"', "=1+1", "000001"
    table = make_table(len(ids)).assign(id=ids)
    table.to_csv("data.csv", index=False)
    program("train", "data.csv", "--missing", "mean", "--ignore", "id", "-o", "model")
    program("predict", "model", "data.csv", "--scores", "--id", "id", "-o", "out.csv")
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == [*ids[:2], "'=1+1", *ids[3:]]
    np.testing.assert_array_equal(np.float64([row[1:] for row in rows]), scores_of("data.csv"))
    lines = program("predict", "model", "data.csv", "--id", "zone").stdout.splitlines()
    assert [int(line.split()[0]) for line in lines] == list(table.zone)
    assert (
        "no column 'who'" in program("predict", "model", "data.csv", "--id", "who", status=1).stderr
    )


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_as_sklearn_converts_to_onnx(name, classes):
    x, y = make_data(classes)
    model = getattr(sumopt, name)(**{"alpha": 0.01} if name.endswith("Regressor") else {})
    theirs, x = model.fit(x, y.astype(int)).as_sklearn(), x.astype(np.float32)
    assert type(theirs).__module__.startswith("sklearn.") and name.startswith(type(theirs).__name__)
    np.testing.assert_allclose(theirs.predict(x), model.predict(x), 1e-6)
    options = {"zipmap": False} if hasattr(model, "predict_proba") else None
    outputs = ReferenceEvaluator(to_onnx(theirs, x[:1], options=options)).run(None, {"X": x})
    np.testing.assert_allclose(outputs[0].ravel(), model.predict(x), 1e-4, 1e-4)
    if is_classifier(model) and options:
        np.testing.assert_allclose(outputs[1], model.predict_proba(x), atol=1e-4)


def test_as_sklearn_of_a_table_or_an_offset():
    table = make_table()[["zone", "owns", "years"]].astype({"owns": str})
    model = sumopt.Ridge(alpha=3).fit(table, y := make_table().y)
    dummies = pd.get_dummies(table, prefix_sep="=")[model.feature_names_]
    assert model.as_sklearn().alpha == 3
    np.testing.assert_allclose(model.as_sklearn().predict(dummies), model.predict(table))
    with pytest.raises(ValueError, match="no offset"):
        sumopt.PoissonRegressor(exposure_column="years").fit(table, y).as_sklearn()
