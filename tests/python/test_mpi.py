"""sumopt-mpi and mpi4py, on real ranks of this machine."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sumopt as package
from conftest import BUILD, make_data, report, run, sumopt, write_libsvm

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--quiet", "--mca", "pml", "ob1"]
MPIRUN += ["--mca", "mpi_yield_when_idle", "1", "--mca", "odls_base_sigkill_timeout", "0"]
# Shared memory between the ranks, and loopback for the launcher.
LOCAL = ["--mca", "btl", "self,vader", "--mca", "btl_vader_single_copy_mechanism", "none"]
LOCAL += ["--mca", "oob_tcp_if_include", "lo"]
TRAIN = [BUILD / "sumopt-mpi", "train"]


def on_ranks(ranks, *words, **settings):
    return run(*MPIRUN, *LOCAL, "-n", ranks, *words, **settings)


def assert_same_optimum(found, *words):
    alone = report("train", *words, "--tol", 1e-11)
    assert found["status"] == "converged"
    assert (found["rows"], found["features"]) == (alone["rows"], alone["features"])
    assert -1e-10 <= found["objective"] - alone["objective"] <= found["gap"] + 1e-10
    assert found["gap"] <= 1e-7 * found["objective"]


def train_like_one_process(ranks, *words):
    found = json.loads(on_ranks(ranks, *TRAIN, *words, "--tol", 1e-7, "--json", "-o", "m").stdout)
    assert_same_optimum(found, *words, "-o", "alone")
    assert found["ranks"] == ranks
    return found


def test_eight_ranks_write_the_model_of_one_process():
    write_libsvm("data.svm", *make_data(2, rows=4000))
    assert 0 < train_like_one_process(8, "data.svm")["exchanges"] <= 16
    scores = [sumopt("predict", model, "data.svm", "--scores").stdout for model in ("m", "alone")]
    assert np.allclose(*(np.loadtxt(text.splitlines()) for text in scores), atol=1e-2)
    assert sorted(os.listdir()) == ["alone", "data.svm", "m"]


@pytest.mark.parametrize(
    "words",
    [
        "a.svm empty.svm b.svm --loss multinomial --l1 0.01",
        "all.sumdata --loss hinge --weights weights",
        "a.sumdata b.sumdata --loss squared --lower -0.1",
        "tiny.sumdata",
        "x.npy --labels y --loss poisson --offset weights",
    ],
)
def test_unequal_sorted_and_empty_shards(words):
    x, y = make_data(3)
    x, y = x[np.argsort(y)], np.sort(y)
    for name, rows in {"a": slice(20), "b": slice(20, None), "tiny": [0, -1]}.items():
        write_libsvm(f"{name}.svm", x[rows], y[rows])
        sumopt("convert", f"{name}.svm", "-o", f"{name}.sumdata")
    sumopt("convert", "a.svm", "b.svm", "-o", "all.sumdata")
    Path("empty.svm").touch()
    np.save("x.npy", x)
    np.savetxt("y", y)
    np.savetxt("weights", np.linspace(0, 2, len(y)))
    train_like_one_process(3, *words.split())


def test_ranks_agree_on_a_tables_levels():
    lines = (f"{i % 7},c{i // 100},{'yes' if i % 3 and i > 300 else 'no'}\n" for i in range(900))
    Path("table.csv").write_text("size,colour,label\n" + "".join(lines))
    train_like_one_process(4, "table.csv", "--label", "label")
    assert (
        sumopt("predict", "m", "table.csv").stdout == sumopt("predict", "alone", "table.csv").stdout
    )


def test_a_bad_line_ends_all_with_one_message(binary):
    Path("m").write_text("old")
    with open("data.svm", "a") as file:
        file.write("1 3:x\n")
    result = on_ranks(4, *TRAIN, "data.svm", "-o", "m", status=1)
    assert result.stderr.count("data.svm:301") == 1
    assert Path("m").read_text() == "old"


ENDLESS = ["data.svm", "-o", "m", "--tol", 0, "--max-epochs", 10**9]


def test_a_time_limit_ends_all(binary):
    result = on_ranks(3, *TRAIN, *ENDLESS, "--max-seconds", 0.2, "--json", status=3)
    assert json.loads(result.stdout)["status"] == "max_seconds"
    assert package.load_model("m").coef.any()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_to_one_rank_loses_no_work(binary, how):
    Path("m").write_text("old")
    words = [*MPIRUN, *LOCAL, "-n", 2, *TRAIN, *ENDLESS, "--checkpoint-seconds", 0.1]
    with subprocess.Popen(list(map(str, words)), stderr=subprocess.DEVNULL) as job:
        try:
            deadline = time.monotonic() + 60
            while not Path("m.checkpoint").exists():
                assert job.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            os.kill(int(run("pgrep", "-P", job.pid).stdout.split()[-1]), how)
            status = job.wait(60)
        finally:
            job.terminate()
    if how == signal.SIGINT:
        assert status == 3
    else:
        assert Path("m").read_text() == "old"
    start = "m" if how == signal.SIGINT else "m.checkpoint"
    warm = on_ranks(2, *TRAIN, "data.svm", "--warm-start", start, "-o", "m", "--json")
    assert json.loads(warm.stdout)["epochs"] <= 1
    assert not Path("m.checkpoint").exists()


@pytest.mark.parametrize("output", ["pipe", "/dev/stdout", "/dev/null"])
def test_only_a_regular_file_gets_a_checkpoint(binary, output):
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    words = *TRAIN, "data.svm", "--checkpoint-seconds", 1e-9, "-o"
    assert "m.checkpoint" in on_ranks(2, *words, "m").stderr
    assert "checkpoint" not in on_ranks(2, *words, output).stderr
    assert os.read(reader, 1 << 16) == (Path("m").read_bytes() if output == "pipe" else b"")
    os.close(reader)


# Without a launcher, Open MPI makes a world of one rank.
ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}


@pytest.mark.parametrize("name", ["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", "PMI_SIZE"])
def test_a_world_of_one_is_refused_if_the_launcher_started_more(binary, name):
    result = run(*TRAIN, "data.svm", "-o", "m", env={**ALONE, name: "4"}, status=1)
    assert f"{name} is 4" in result.stderr and not Path("m").exists()
    on_ranks(1, *TRAIN, "data.svm", "-o", "m", env={name: "4"})
    assert Path("m").exists()


def test_mpi4py_refuses_such_a_world_but_not_a_part_of_it():
    script = """if True:
        import sumopt
        from mpi4py import MPI
        for comm in MPI.COMM_SELF, MPI.COMM_WORLD:
            print(sumopt.solve([[1.0], [-1.0]], [1, 0], comm=comm).status)"""
    result = run(sys.executable, "-c", script, env={**ALONE, "SLURM_NTASKS": "4"}, status=1)
    assert result.stdout == "converged\n" and "SLURM_NTASKS is 4" in result.stderr


CORES = """
import json, os, sys
import numpy as np, sumopt
from mpi4py import MPI

class Watched:
    def __getattr__(self, name):
        return getattr(MPI.COMM_WORLD, name)

    def Allreduce(self, *arrays):
        seen.append(sorted(os.sched_getaffinity(0)))
        MPI.COMM_WORLD.Allreduce(*arrays)

seen, before = [], os.sched_getaffinity(0)
sumopt.solve(np.load("x.npy"), np.load("y.npy"), comm=Watched())
assert os.sched_getaffinity(0) == before
if everyone := MPI.COMM_WORLD.gather(seen[len(seen) // 2]):
    print(json.dumps(everyone))
"""


@pytest.mark.parametrize("env", [{}, {"OMP_PLACES": "cores"}])
def test_ranks_on_one_server_take_different_cores(env):
    if report("topology")["cores"] < 2:
        pytest.skip("needs two cores")
    x, y = make_data(2)
    np.save("x.npy", x)
    np.save("y.npy", y)
    result = on_ranks(2, "--bind-to", "none", sys.executable, "-m", "mpi4py", "-c", CORES, env=env)
    first, second = json.loads(result.stdout)
    assert not set(first) & set(second)


def test_ranks_in_two_network_namespaces(binary):
    """The launcher and one rank share a namespace. The other rank is behind a virtual cable."""
    if subprocess.run(["unshare", "-nm", "true"], check=False).returncode:
        pytest.skip("making namespaces needs root")
    Path("agent").write_text('#!/bin/sh\nshift\nexec ip netns exec far sh -c "$*"\n')
    Path("agent").chmod(0o755)
    network = """
        mount -t tmpfs none /run
        ip netns add far
        ip link add near type veth peer name far netns far
        ip address add 10.0.0.1/24 dev near
        ip -n far address add 10.0.0.2/24 dev far
        for link in lo near; do ip link set $link up; done
        for link in lo far; do ip -n far link set $link up; done
        exec "$@"
    """
    words = ["--mca", "plm_rsh_agent", Path("agent").resolve(), "--mca", "btl", "self,tcp"]
    words += ["--host", "10.0.0.1,10.0.0.2", "-n", 2, *TRAIN, "data.svm", "--tol", 1e-7, "--json"]
    result = run("unshare", "-nm", "sh", "-ec", network, "sh", *MPIRUN, *words)
    assert_same_optimum(json.loads(result.stdout), "data.svm")


SCRIPT = """
import signal
import numpy as np, pytest, scipy.sparse as sp, sumopt
from mpi4py import MPI

comm = MPI.COMM_WORLD
x, y = np.load("x.npy"), np.load("y.npy")
rows = [slice(0, 0), slice(0, 50), slice(50, None)][comm.rank]
mine = sp.csr_matrix(x[rows]) if comm.rank == 1 else x[rows], y[rows]

found = sumopt.solve(*mine, comm=comm, tol=1e-9, threads=1)
assert (found.status, found.ranks) == ("converged", 3) and found.exchanges > 0
assert np.allclose(found.coef, sumopt.solve(x, y, tol=1e-11, threads=1).coef, atol=1e-3)
path = sumopt.path(*mine, comm=comm, l1=[0.1, 0.01], threads=1)
assert [point.status for point in path] == ["converged"] * 2

with pytest.raises(ValueError, match="y must have shape"):
    sumopt.solve(mine[0], y if comm.rank == 2 else mine[1], comm=comm)

endless = {"comm": comm, "tol": 0, "max_epochs": 10**9, "threads": 1}
if comm.rank == 1:
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        alarm = lambda line: line.epochs == 3 and signal.setitimer(signal.ITIMER_REAL, 0.01)[0]
        sumopt.solve(*mine, progress=alarm, **endless)
else:
    assert sumopt.solve(*mine, **endless).status == "interrupted"
print("passed")
"""


def test_mpi4py_passes_its_own_rows():
    x, y = make_data(2)
    np.save("x.npy", x)
    np.save("y.npy", y)
    assert on_ranks(3, sys.executable, "-m", "mpi4py", "-c", SCRIPT).stdout.count("passed") == 3
