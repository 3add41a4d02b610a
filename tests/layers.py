"""Checks the layout that docs/architecture.md describes. Prints each fault."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MAX_LINES = 500
ALWAYS = {"base", "sumopt.h", "sumopt_crf.h", "sumopt_regress.h"}
# A status is set by assignment, by `return`, or in a branch of `?:`; comparing it is free.
SAYS_CONVERGED = re.compile(r"(?<![=!]= )(?<!case )SUMOPT_STATUS_CONVERGED")
OWNERS = {
    SAYS_CONVERGED: ["src/driver/incumbent.c", "src/sequences/certify.c", "src/inference/proof.c"],
    re.compile(r"\(struct proof\)\s*\{|struct proof \w+ = \{"): ["src/certificate/certify.c"],
}
CLIENTS = {"cli", "compat"}


def read_table() -> dict[str, set[str]]:
    """Each folder, with what it may include: the manual's table is the only copy of the rule."""
    page = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| `(\w+)/` \|.*\|(.*)\|$", page, re.MULTILINE)
    return {
        folder: {name.rstrip("/") for name in re.findall(r"`(.+?)`", may)} for folder, may in rows
    }


def find_faults(table: dict[str, set[str]]) -> Iterator[str]:
    above: set[str] = set()
    for folder, allowed in table.items():
        for name in {name.split("/")[0] for name in allowed} & (table.keys() - above):
            yield f"docs/architecture.md: {folder} may include {name}, which is not above it"
        above.add(folder)
    for path in sorted([*ROOT.glob("src/**/*.[ch]"), *ROOT.glob("numa/*.[ch]")]):
        name, text = path.relative_to(ROOT), path.read_text()
        if text.count("\n") > MAX_LINES:
            yield f"{name}: over {MAX_LINES} lines"
        if name.parts[0] == "numa":
            continue
        folder = name.parts[1]
        if folder not in table:
            yield f"{name}: docs/architecture.md does not list {folder}/"
            continue
        own = "/".join(name.parts[1:-1])
        for header in re.findall(r'^#include "(.+)"', text, re.MULTILINE):
            home = header.rpartition("/")[0]
            if not {header, home} & (table[folder] | ALWAYS | {folder, own}):
                yield f"{name}: {folder} may not include {header}"
        for pattern, owners in OWNERS.items():
            is_free = folder in CLIENTS or str(name) in owners
            if not is_free and (found := pattern.search(text)):
                yield f"{name}: only {' and '.join(owners)} may have {found[0]}"


if __name__ == "__main__":
    sys.exit("\n".join(find_faults(read_table())) or None)
