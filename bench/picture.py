"""One picture of the latest result of every race."""

import json
import re
from pathlib import Path

from peers import CORES
from problems import RESULTS

WIN, LOSS = "#0072b2", "#d55e00"
TICKS = 0.5, 1, 2, 5, 10, 20, 50


def processor() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return found[1] if found else "an unnamed processor"


def _merge(suite: str, ratios: dict[str, float]) -> dict[str, float]:
    """A run may race only some suites or jobs, so the others' results are kept in a file."""
    path = RESULTS / "peers.json"
    suites = json.loads(path.read_text()) if path.exists() else {}
    suites.setdefault(suite, {}).update(ratios)
    path.write_text(json.dumps(suites, indent=1))
    return {title: ratio for races in suites.values() for title, ratio in races.items()}


def draw(suite: str, latest: dict[str, float]) -> None:
    import matplotlib.pyplot as plt

    ratios = _merge(suite, latest)
    values = list(ratios.values())
    plt.rcParams["svg.fonttype"] = "none"
    figure, axes = plt.subplots(figsize=(7.5, 1.2 + 0.21 * len(ratios)), layout="constrained")
    colours = [WIN if value >= 1 else LOSS for value in values]
    bars = axes.barh(list(ratios), [value - 1 for value in values], left=1, color=colours)
    axes.bar_label(bars, [f" {value:.1f} " for value in values])
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks(TICKS, [f"{tick:g}" for tick in TICKS])
    axes.set_xlim(min(1, *values) / 1.3, max(1, *values) * 1.3)
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"time of the fastest peer / time of sumopt\n{CORES} cores of {processor()}")
    figure.savefig(RESULTS / "peers.svg", metadata={"Date": None, "Creator": None})
