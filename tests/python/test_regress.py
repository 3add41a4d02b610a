"""Estimates and standard errors, against statsmodels and published values."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import sumopt
from conftest import report
from conftest import sumopt as program
from scipy import stats

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": ("amount", sm.families.Gaussian(), {}),
    "logistic": ("late", sm.families.Binomial(), {}),
    "poisson": ("claims", sm.families.Poisson(), {}),
    "gamma": ("amount", sm.families.Gamma(LOG), {}),
    "tweedie": ("claims", sm.families.Tweedie(LOG, 1.3), {"power": 1.3}),
    "negative-binomial": ("claims", sm.families.NegativeBinomial(alpha=1 / 2.5), {"theta": 2.5}),
}


def make_table(rows=400):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": random.normal(size=rows),
            "age": random.uniform(20, 60, rows).round(),
            "zone": random.choice(list("abcd"), rows),
            "firm": np.arange(rows) % 16 * 1000,
            "year": random.integers(2010, 2018, rows),
            "years": random.uniform(0.5, 2, rows),
        }
    )
    mean = np.exp(table.x / 2 + (table.zone == "b") - table.age / 100 + np.sin(table.firm) / 2)
    return table.assign(
        claims=random.poisson(mean * table.years),
        amount=random.gamma(2, mean),
        late=(random.random(rows) < mean / (1 + mean)) * 1,
    )


def sandwich(theirs, groups):
    """The uncorrected covariance, from statsmodels' gradients and expected information."""
    model, at = theirs.model, theirs.params.to_numpy()
    bread = np.linalg.inv(model.hessian(at, scale=1, observed=False))
    sums = pd.DataFrame(model.score_obs(at, scale=1)).groupby(groups).sum().to_numpy()
    return pd.DataFrame(bread @ sums.T @ sums @ bread, *[theirs.params.index] * 2)


@pytest.mark.parametrize("loss", FAMILIES)
def test_classical_and_robust_errors(loss):
    table, (label, family, settings) = make_table(), FAMILIES[loss]
    formula, exposure = f"{label} ~ x + age + zone", table.years if loss == "poisson" else None
    theirs = smf.glm(formula, table, family=family, exposure=exposure).fit(tol=1e-13)
    settings = settings | {"loss": loss, "exposure": None if exposure is None else "years"}
    fit = sumopt.regress(formula, table, **settings)
    assert fit.status == "converged" and fit.objective == pytest.approx(
        theirs.deviance / 2 / len(table)
    )
    names = theirs.params.index
    np.testing.assert_allclose(fit.coef[names], theirs.params, atol=1e-6)
    np.testing.assert_allclose(fit.covariance.loc[names, names], theirs.cov_params(), 1e-4, 1e-10)
    law = stats.t(theirs.df_resid) if loss in ("squared", "gamma", "tweedie") else stats.norm
    np.testing.assert_allclose(fit.p, 2 * law.sf(abs(fit.coef / fit.se)), 1e-9)
    np.testing.assert_allclose(fit.table.high, fit.coef + law.ppf(0.975) * fit.se, 1e-9)
    assert loss == "squared" or np.allclose(fit.table.exp_low, np.exp(fit.table.low))
    np.testing.assert_allclose(fit.predict(table), theirs.fittedvalues, 1e-5)
    robust = sumopt.regress(formula, table, errors="robust", **settings)
    expected = sandwich(theirs, np.arange(len(table))) * len(table) / theirs.df_resid
    np.testing.assert_allclose(robust.covariance.loc[names, names], expected, 1e-4, 1e-10)


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("cluster", [["zone"], ["firm"], ["firm", "year"], ["firm", "age"]])
def test_absorbed_effects_and_clusters(loss, cluster):
    table, (label, family, settings) = make_table(), FAMILIES[loss]
    theirs = smf.glm(
        f"{label} ~ x + C(firm) + C(year)", table, family=family, var_weights=table.years
    ).fit(tol=1e-13)
    fit = sumopt.regress(
        f"{label} ~ x | firm + year", table, loss=loss, cluster=cluster, weights="years", **settings
    )
    variance = sum(sandwich(theirs, table[name].to_numpy()) for name in cluster)
    if len(cluster) == 2:
        variance -= sandwich(theirs, table.groupby(cluster).ngroup().to_numpy())
    nested = sum(table[name].nunique() - 1 for name in cluster if name in ("firm", "year"))
    rows, groups = len(table), min(table[name].nunique() for name in cluster)
    variance *= groups / (groups - 1) * (rows - 1) / (theirs.df_resid + nested)
    assert fit.coef["x"] == pytest.approx(theirs.params["x"], abs=1e-7)
    assert fit.se["x"] ** 2 == pytest.approx(variance.loc["x", "x"], rel=1e-4)
    assert fit.freedom in (groups - 1, np.inf)
    np.testing.assert_allclose(fit.predict(table), theirs.fittedvalues, 1e-5, 1e-8)


def test_published_values():
    """NIST's certified values for Longley's data, and Greene's for that of Spector and Mazzeo."""
    fit = sumopt.regress("TOTEMP ~ .", sm.datasets.longley.load_pandas().data)
    names = ["Intercept", "GNPDEFL", "YEAR"]
    np.testing.assert_allclose(
        fit.coef[names], [-3482258.63459582, 15.0618722713733, 1829.15146461355], 1e-9
    )
    np.testing.assert_allclose(
        fit.se[names], [890420.383607373, 84.9149257747669, 455.478499142212], 1e-9
    )
    assert fit.r2 == pytest.approx(0.995479004577296, abs=1e-12)
    fit = sumopt.regress(
        "GRADE ~ GPA + TUCE + PSI", sm.datasets.spector.load_pandas().data, loss="logistic"
    )
    np.testing.assert_allclose(fit.coef, [-13.021, 2.826, 0.095, 2.379], atol=5e-4)
    np.testing.assert_allclose(fit.se, [4.931, 1.263, 0.142, 1.065], atol=5e-4)


@pytest.mark.parametrize("absorbed", ["", "| firm + zone"])
def test_nearly_dependent_columns(absorbed):
    """The highest power's estimate does not depend on where the variable is centred."""
    table = make_table().assign(t=lambda t: t.year - 2014, stamp=lambda t: 1.7e9 + t.age)
    raw, centred = (
        sumopt.regress(
            f"amount ~ {s} + {t} + I({t}**2) + I({t}**3) {absorbed}", table, cluster="firm"
        )
        for s, t in [("stamp", "year"), ("age", "t")]
    )
    assert raw.status == "converged" and not raw.dependent
    for a, b in ("stamp", "age"), ("I(year ** 3)", "I(t ** 3)"):
        assert raw.coef[a] == pytest.approx(centred.coef[b], abs=1e-3 * centred.se[b])
        assert raw.se[a] == pytest.approx(centred.se[b], rel=1e-4)


def test_an_exact_fit_is_proved():
    table = make_table().assign(y=lambda t: 3 * t.x + t.year + t.firm)
    fit = sumopt.regress("y ~ x | firm + year", table)
    assert fit.status == "converged" and fit.coef["x"] == pytest.approx(3, abs=1e-10)


def troubled_table(zone):
    table = make_table().assign(twice=lambda t: 2 * t.x - 1, size=lambda t: np.sqrt(t.firm))
    table.loc[(table.zone == zone) | (table.firm == 3000), "claims"] = 0
    table.loc[table.index[table.zone != zone][0], "firm"] = 7
    table.loc[table.index[table.zone != zone][1], "x"] = np.nan
    clean = table[(table.zone != zone) & ~table.firm.isin([7, 3000])].dropna()
    return table, sumopt.regress("claims ~ x + zone | firm", clean, loss="poisson")


@pytest.mark.parametrize(("zone", "name"), [("c", "zone[T.c]"), ("a", "zone=a")])
def test_what_cannot_be_estimated_is_named(zone, name):
    table, clean = troubled_table(zone)
    with pytest.warns(UserWarning, match="twice, size.*separated.*singletons: firm=7.*1 with gaps"):
        fit = sumopt.regress("claims ~ x + zone + twice + size | firm", table, loss="poisson")
    assert (fit.dependent, fit.separated, fit.singletons) == (
        ["twice", "size"],
        [name, "firm=3000"],
        ["firm=7"],
    )
    assert fit.rows == clean.rows == len(table) - sum(fit.dropped.values())
    pd.testing.assert_frame_equal(fit.table.dropna(), clean.table)
    assert name in fit.summary()
    means = fit.predict(table)
    np.testing.assert_allclose(means, clean.predict(table))
    assert np.isfinite(means).sum() == fit.rows


@pytest.mark.parametrize("zone", "ca")
def test_the_program(zone):
    table, clean = troubled_table(zone)
    table[["claims", "x", "zone", "twice", "size", "firm"]].to_csv("data.csv", index=False)
    words = "regress", "data.csv", "--label", "claims", "--loss", "poisson", "--absorb", "firm"
    found = report(*words)
    estimates = pd.DataFrame(found["estimates"]).set_index("name")
    np.testing.assert_allclose(
        estimates[estimates.fate == "used"][list(clean.table)], clean.table, 1e-6
    )
    assert list(
        estimates.fate[[f"zone={zone}", "zone=b" if zone == "a" else "zone=a", "size"]]
    ) == ["separated", "base", "dependent"]
    assert found["absorbed"] == [
        {"name": "firm", "levels": 15, "separated": ["3000"], "singleton": ["7"]}
    ]
    said = program(*words, "--cluster", "firm")
    assert "clustered errors by firm (15)" in said.stdout and "exp(coef)" in said.stdout
    for part in (
        "1 of 400 rows, which have gaps",
        "'twice' is dependent",
        "singleton level: '7'",
        "has no finite",
    ):
        assert part in said.stderr


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("--absorb nothing", 1, "no column 'nothing'"),
        ("--cluster firm,year,zone", 2, "2 can give clusters"),
        ("--cluster firm --errors robust", 2, "robust without"),
        ("--loss hinge", 2, "need the loss"),
        ("--theta 2", 2, "belongs to --loss negative-binomial"),
        ("--absorb x", 1, "alone in an absorbed level"),
        ("--categorical x", 1, "too few"),
    ],
)
def test_the_program_refuses(words, status, cause):
    make_table(40).to_csv("data.csv", index=False)
    assert (
        cause
        in program("regress", "data.csv", "--label", "late", *words.split(), status=status).stderr
    )


def shrink(values):
    return values / 10


@pytest.mark.parametrize(
    "kind", [pl.from_pandas, pa.table, duckdb.from_df, pd.DataFrame.convert_dtypes]
)
def test_any_table_and_any_formula(kind):
    table = make_table().assign(late=lambda t: np.where(t.late, "yes", "no"))
    formula = "late ~ shrink(x) + C(zone) + bs(age, df=4) | firm + year"
    expected, fit = (sumopt.regress(formula, t, loss="logistic") for t in (table, kind(table)))
    pd.testing.assert_frame_equal(fit.table, expected.table)
    assert fit.coef["shrink(x)"] > 0
    np.testing.assert_allclose(fit.predict(kind(table[:5])), expected.predict(table)[:5])


def test_a_fit_can_be_pickled():
    table = make_table()
    fit = sumopt.regress("np.log(amount) ~ x + zone | firm:late", table, offset=table.years)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.predict(table, "years"), fit.predict(table, table.years))
    with pytest.raises(ValueError, match="needs one to predict"):
        fit.predict(table)


@pytest.mark.parametrize(
    ("formula", "settings", "cause"),
    [
        ("late ~ nothing", {}, "nothing"),
        ("late ~ x | nothing", {}, "no column 'nothing'"),
        ("late ~ (x", {}, "cannot be read"),
        ("x + age", {}, "a formula is"),
        ("late ~ x", {"l2": 1}, "no penalty"),
        ("late ~ I(late + x / 100)", {"loss": "logistic"}, "separated"),
        ("x ~ age", {"loss": "poisson"}, "at least 0"),
        ("late ~ x", {"weights": [1, 2]}, "shape"),
    ],
)
def test_bad_calls_are_refused(formula, settings, cause):
    with pytest.raises(ValueError, match=cause):
        sumopt.regress(formula, make_table(), **settings)


@pytest.mark.parametrize(
    "kind", [pd.DataFrame, pd.DataFrame.convert_dtypes, pa.table, pl.from_pandas]
)
def test_a_columns_type_changes_no_estimate(kind):
    table = make_table()
    table.loc[0, "x"] = np.nan
    expected = sumopt.regress(
        "amount ~ zone + C(late) + I(year**2) + year:claims | firm", table[1:]
    )
    narrow = table.astype({"year": "int16", "claims": "int8", "firm": "Int64"})
    narrow["firm"] = (narrow.firm + 2**60).mask(table.x.isna())
    with pytest.warns(UserWarning, match="1 with gaps"):
        fit = sumopt.regress(expected.formula, kind(narrow))
    pd.testing.assert_frame_equal(fit.table, expected.table)
    np.testing.assert_allclose(
        sumopt.regress("age ~ 1", kind(table)).predict(kind(table)), np.full(400, table.age.mean())
    )


@pytest.mark.filterwarnings("ignore")
def test_predictions_use_the_levels_of_the_fit():
    table = make_table()
    fit = sumopt.regress("amount ~ year", table.astype({"year": "category"}))
    np.testing.assert_allclose(fit.predict(table), table.groupby("year").amount.transform("mean"))
    is_absent = (table.zone == "c") & (table.late == 1)
    fit = sumopt.regress("amount ~ zone * C(late) + np.log(x)", table[~is_absent])
    np.testing.assert_array_equal(np.isnan(fit.predict(table)), is_absent | (table.x < 0))
    assert fit.dropped["with gaps"] == (table.x[~is_absent] < 0).sum()
    with pytest.raises(ValueError, match="categories outside"):
        sumopt.regress("amount ~ C(late + 1)", table).predict(table.assign(late=5))
