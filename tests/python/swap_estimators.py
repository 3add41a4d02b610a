"""A pytest plugin that runs scikit-learn's own tests on our estimators: `./run conform`.

It counts apart the tests that fit one of ours, since the others pass whatever we do.
"""

from collections import Counter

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


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    if report.when == "call" and (fitted or report.failed):
        outcomes[report.outcome] += 1
    fitted.clear()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"On sumopt's estimators: {dict(outcomes)}")
