"""Runs the tutorial's commands. In their output, `...` stands for any text."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import BUILD, ROOT, run

PAGE = (ROOT / "docs/tutorial.md").read_text()
SECTIONS = dict(re.findall(r"^## (.+?)\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S))
NUMBER = r"-?\d+\.\d+(?:e[-+]\d+)?"


def matches(shown, line):
    """Fractions may differ by a hundredth, since the solver's last digits depend on the machine."""
    pieces = re.split(rf"({NUMBER}|\.\.\.)", " ".join(shown.split()))
    patterns = [
        ".*" if p == "..." else f"({NUMBER})" if k % 2 else re.escape(p)
        for k, p in enumerate(pieces)
    ]
    found = re.fullmatch("".join(patterns), " ".join(line.split()))
    numbers = [float(piece) for piece in pieces[1::2] if piece != "..."]
    return bool(found) and list(map(float, found.groups())) == pytest.approx(numbers, rel=0.01)


@pytest.mark.parametrize("section", SECTIONS.values(), ids=SECTIONS)
def test_the_tutorial(section):
    path = os.pathsep.join(map(str, [BUILD, Path(sys.executable).parent, os.environ["PATH"]]))
    console = "".join(re.findall(r"^```console\n(.*?)^```", section, re.M | re.S))
    steps = re.findall(r"^\$ (.+)\n((?:[^$].*\n)*)", console, re.M)
    assert steps
    for command, shown in steps:
        said = run(
            "sh", "-c", f"exec 2>&1; {command}", env={"PATH": path}, stdin=subprocess.DEVNULL
        ).stdout
        lines = iter(said.splitlines())
        for expected in shown.splitlines():
            assert expected == "..." or any(matches(expected, line) for line in lines), (
                f"{expected}\n{said}"
            )
    session = "".join(re.findall(r"^```pycon\n(.*?)^```", section, re.M | re.S))
    examples = doctest.DocTestParser().get_doctest(session, {}, "tutorial", None, 0)
    assert not doctest.DocTestRunner().run(examples).failed
