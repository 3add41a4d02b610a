"""What the program and the package say about the incremental methods."""

import numpy as np
import pytest
import sumopt as package
from conftest import make_data, report, sumopt, write_libsvm

KACZMARZ = "--method", "kaczmarz", "--loss", "squared", "--l2", 0


def test_kaczmarz_names_an_inconsistent_system():
    x, noisy = make_data(0)
    write_libsvm("exact.svm", x, x @ np.arange(x.shape[1]))
    assert report("train", "exact.svm", *KACZMARZ)["status"] == "converged"

    write_libsvm("noisy.svm", x, noisy)
    assert "the system is inconsistent" in sumopt("train", "noisy.svm", *KACZMARZ, status=3).stderr
    with pytest.warns(Warning, match="the system is inconsistent"):
        package.solve(x, noisy, method="kaczmarz", loss="squared", l2=0)
