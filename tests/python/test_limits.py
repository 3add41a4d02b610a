"""Limits on the address space, which the stacks and heaps of threads count against, and forks."""

import sys

import pytest
from conftest import PROGRAM, run, sumopt

MEGABYTE = 1 << 20


@pytest.fixture
def data():
    sumopt("generate", "-o", "data.svm", "--rows", 30000, "--features", 50000, "--nonzeros", 20)
    sumopt("convert", "data.svm", "-o", "data.sumdata")


@pytest.mark.parametrize("threads", [8, 200])
@pytest.mark.parametrize("limit", ["--as", "--data"])
def test_a_higher_limit_never_fails_the_program(data, limit, threads):
    words = "train", "data.sumdata", "--mode", "minibatch", "--threads", threads, "--max-epochs", 1
    for megabytes in range(100, 620, 40):
        result = run("prlimit", f"{limit}={megabytes * MEGABYTE}", PROGRAM, *words, status=3)
        assert "max_epochs" in result.stdout + result.stderr


SOLVE = """
import os, re, resource, sumopt
from pathlib import Path

x, y = sumopt.load_svmlight("data.svm")[:2]
for megabytes in range(60, 900, 40):
    if not (child := os.fork()):
        used = int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) << 10
        resource.setrlimit(resource.RLIMIT_AS, (used + (megabytes << 20),) * 2)
        result = sumopt.solve(x, y, mode="minibatch", threads=8, max_epochs=1, tol=0)
        print(result.threads, flush=True)
        os._exit(0)
    assert not os.waitpid(child, 0)[1], megabytes
"""


@pytest.mark.parametrize("env", [{}, {"OMP_STACKSIZE": "100M"}])
def test_the_library_starts_the_threads_that_it_has_room_for(data, env):
    threads = [int(line) for line in run(sys.executable, "-c", SOLVE, env=env).stdout.split()]
    assert threads == sorted(threads) and threads[0] == 1 and threads[-1] > 2


FORK = """
import os, signal, threading, sumopt
from sumopt import _model

def fit():
    return sumopt.solve([[-1.0], [1.0]], ["no", "yes"])

def pause(schema):
    _model.label_words = read
    paused.set()
    threading.Event().wait()

paused, read, _model.label_words = threading.Event(), _model.label_words, pause
threading.Thread(target=fit, daemon=True).start()
paused.wait()
if not (child := os.fork()):
    signal.alarm(20)
    fit()
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""


def test_a_child_that_is_forked_while_a_thread_reads_a_model_can_fit():
    assert run(sys.executable, "-c", FORK).stdout == "0\n"
