"""Times a solve as the first of a new process, whose threads and memory are not yet warm."""

import pickle
import subprocess
import sys
from functools import partial

import sumopt
from problems import Problem
from report import seconds


def time_first_solve(problem: Problem) -> float:
    task = pickle.dumps((problem.data.natural, problem.data.y, problem.settings))
    words = sys.executable, "-B", __file__
    return float(subprocess.run(words, input=task, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    x, y, settings = pickle.load(sys.stdin.buffer)
    # The copy lies in memory that NumPy has allocated, as a user's matrix does.
    print(seconds(partial(sumopt.solve, x.copy(), y, **settings)))
