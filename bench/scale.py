"""More data than one machine holds: a memory budget, and the exchanges between ranks."""

import shutil
import sys

import numpy as np
import sumopt
from ourselves import run_program
from problems import BUILD, PROGRAM, RESULTS, Data
from programs import peak_megabytes
from report import Table

OBJECTIVE = "--no-intercept", "--tol", 1e-6
# Over shared memory, with the launcher on loopback.
MPIRUN = "mpirun --allow-run-as-root --oversubscribe --mca pml ob1 --mca btl self,vader "
MPIRUN += "--mca btl_vader_single_copy_mechanism none --mca oob_tcp_if_include lo "
MPIRUN += "--mca mpi_yield_when_idle 1"
RANKS = 2, 4, 8, 16


def budget(sets: list[Data]) -> None:
    columns = "data", "file, MB", "epochs in memory", "within the budget", "peak, MB", "time ratio"
    table = Table("budget", "Rows sorted by label, and a budget of a quarter of them", *columns)
    path = RESULTS / "scratch.sumdata"
    for data in sets:
        sumopt.save_sumdata(path, data.X, data.y)
        free = run_program("train", path, *OBJECTIVE)
        order = np.argsort(data.y, kind="stable")
        sumopt.save_sumdata(path, data.X[order], data.y[order])
        size = path.stat().st_size
        words = "train", path, *OBJECTIVE, "--memory", size // 4
        tight, peak = run_program(*words), round(peak_megabytes(PROGRAM, *words))
        ratio = tight["solve_seconds"] / free["solve_seconds"]
        table.add(data.name, size >> 20, free["epochs"], tight["epochs"], peak, ratio)
    path.unlink()


def ranks(sets: list[Data]) -> None:
    if not shutil.which("mpirun") or not (BUILD / "sumopt-mpi").exists():
        sys.exit("the suite ranks needs Open MPI")
    title = "Exchanges / messages / MB in all-reduces, reading and certificates included"
    table = Table("ranks", title, "data", "C", *(f"{count} ranks" for count in RANKS))
    for data, cost in ((data, cost) for data in sets for cost in (1, 100)):
        words = "train", data.path, "-C", cost, *OBJECTIVE
        launchers = ([*MPIRUN.split(), "-n", count, BUILD / "sumopt-mpi"] for count in RANKS)
        reports = [run_program(*words, program=launcher) for launcher in launchers]
        cells = (f"{r['exchanges']} / {r['messages']} / {r['bytes'] / 1e6:.3g}" for r in reports)
        table.add(data.name, cost, *cells)
