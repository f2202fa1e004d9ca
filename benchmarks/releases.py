"""This tree against an earlier commit: python benchmarks/releases.py COMMIT

The same benchmarks run on each, in new processes, after a run that compiles the searches. Their
values, their work and their times are compared, and it exits with 1 if any values disagree. A proof
for another criterion than the entropy gets at most ten seconds.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from common import timed

ROOT = Path(__file__).parents[1]
RUNS = (
    "bounds.py large best",
    "proofs.py tables few",
    "proofs.py hundred networks variety",
    "proofs.py fifths",
    "criteria_proofs.py unchosen nugget",
    "design_proofs.py repeats",
    "variance.py towns",
    "constraints.py proofs",
    "files.py large real",
)
# Two proofs may each stop within the default gap. A bound is solved to about this accuracy too.
TOLERANCE = 2e-6


def run(package, *arguments):
    """The results that the script recorded, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "results")).touch()
        settings = {"PYTHONPATH": str(package), "MESP_TIME_LIMIT": "10", "MESP_RESULTS": str(path)}
        _, seconds = timed(
            subprocess.check_call,
            [sys.executable, *arguments],
            cwd=ROOT / "benchmarks",
            env=os.environ | settings,
        )
        return [json.loads(line) for line in path.read_text().splitlines()], seconds


def agree(ours, theirs):
    """Two finished results must have one value. Otherwise no value may pass the other's bound."""
    tolerance = TOLERANCE * max(1.0, abs(theirs["value"]))
    if ours["status"] == theirs["status"] == "optimal":
        return abs(ours["value"] - theirs["value"]) <= tolerance
    if ours["bound"] is None:
        return True
    ranges = [sorted((result["value"], result["bound"])) for result in (ours, theirs)]
    return max(low for low, _ in ranges) <= min(high for _, high in ranges) + tolerance


def summary(title, pairs, seconds):
    """One line. The work is that of the proofs which both made, and which count their work."""
    finished = [pair for pair in pairs if pair[0]["status"] == pair[1]["status"] == "optimal"]
    counted = [pair for pair in finished if pair[1]["work"]]
    work = [sum(pair[side]["work"] for pair in counted) for side in (0, 1)]
    optimal = [sum(pair[side]["status"] == "optimal" for pair in pairs) for side in (0, 1)]
    return (
        f"{title}: {sum(agree(*pair) for pair in pairs)} of {len(pairs)} results agree; "
        f"{optimal[0]} are optimal, against {optimal[1]}; {work[0]:.1f} units of work, against "
        f"{work[1]:.1f}; {seconds[0]:.1f} s, against {seconds[1]:.1f}"
    )


def compare(packages):
    """Print the comparison, and return whether all the values agree."""
    for package in packages:
        run(package, "-c", "from pyomo_mesp import compiled; compiled.load()")
    lines, all_pairs, all_seconds = [], [], []
    for command in RUNS:
        results, seconds = zip(*(run(own, *command.split()) for own in packages), strict=True)
        pairs = list(zip(*results, strict=True))
        lines += [f"DIFFERENT in {command}: {pair}" for pair in pairs if not agree(*pair)]
        lines.append(summary(command, pairs, seconds))
        all_pairs += pairs
        all_seconds.append(seconds)
    lines.append(summary("total", all_pairs, [sum(k) for k in zip(*all_seconds, strict=True)]))
    print("", *lines, sep="\n")
    return all(agree(*pair) for pair in all_pairs)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    archive = subprocess.check_output(["git", "archive", sys.argv[1], "pyomo_mesp"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        sys.exit(not compare([ROOT, folder]))
