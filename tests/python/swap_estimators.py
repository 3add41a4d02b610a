"""A pytest plugin that runs scikit-learn's own tests on our estimators: `./run conform`.

It counts apart the tests that fit one of ours, since the others pass whatever we do. Those in
expected_failures.txt must fail, and no others.
"""

from collections import Counter
from pathlib import Path

import pytest
import sumopt
from sklearn import linear_model

SINGLE = "LogisticRegression", "Lasso", "ElasticNet", "Ridge"
OTHERS = "LogisticRegressionCV", "LassoCV", "ElasticNetCV", "RidgeCV", "LinearRegression"
fitted, outcomes = set(), Counter()


def pytest_addoption(parser):
    parser.addoption("--swap-all", action="store_true", help=f"swap {', '.join(OTHERS)} too")


def note_fits(estimator):
    validate = estimator._check_training_data

    def noting(*arguments, **keywords):
        fitted.add(estimator)
        return validate(*arguments, **keywords)

    estimator._check_training_data = noting


def pytest_configure(config):
    for name in SINGLE + OTHERS * config.getoption("swap_all"):
        note_fits(getattr(sumopt, name))
        setattr(linear_model, name, getattr(sumopt, name))


def expected_failures():
    """Each test's name, with the comment above it."""
    reasons, reason = {}, ""
    for line in Path(__file__).with_name("expected_failures.txt").read_text().splitlines():
        if line.startswith("#"):
            reason = line.lstrip("# ")
        elif line:
            reasons[line] = reason
    return reasons


def pytest_collection_modifyitems(items):
    reasons = expected_failures()
    for item in items:
        if reason := reasons.get(f"{item.path.stem}::{item.name}"):
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    if report.when == "call" and (fitted or report.failed):
        outcomes["failed as expected" if hasattr(report, "wasxfail") else report.outcome] += 1
    fitted.clear()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"On sumopt's estimators: {dict(outcomes)}")
