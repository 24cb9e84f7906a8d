"""How many of NIST's nonlinear regressions are solved: python benchmarks/studies/nist_problems.py FOLDER.

FOLDER holds the .dat files of NIST's Statistical Reference Datasets. `minimize` gets the squared residual, and `gmm`
its gradient. A problem is solved if every parameter has five of its certified digits.
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests/support"))

import jaxeiv as eiv  # isort: skip
import jax  # isort: skip
from nist import Reference  # isort: skip


def outcome(reference, estimate):
    if not estimate.ok:
        return "failed"
    return "solved" if reference.is_reached_by(estimate.params) else "elsewhere"


def main(folder):
    totals = {f"{name}, {start}": Counter() for name in ("minimize", "gmm") for start in ("near", "far")}
    print("| Problem |", " | ".join(totals), "|\n" + "|---" * 5 + "|")
    for reference in map(Reference.read, sorted(folder.glob("*.dat"))):
        doors = (eiv.minimize, reference.loss), (eiv.gmm, jax.grad(reference.loss))
        starts = reference.near, reference.far
        found = [outcome(reference, door(fn, start, reference.data)) for door, fn in doors for start in starts]
        print(f"| {reference.name} |", " | ".join(found), "|", flush=True)
        for total, one in zip(totals.values(), found, strict=True):
            total[one] += 1
    print("", *(f"{name}: {dict(total)}" for name, total in totals.items()), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
