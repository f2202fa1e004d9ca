"""This tree against an earlier commit: python benchmarks/releases.py COMMIT

The same benchmarks run on each, in new processes, after a run that compiles the kernels. A proof
for another criterion than the entropy counts for at most ten seconds.
"""

import io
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
    "constraints.py proofs",
    "files.py large real",
)


def run(package, *arguments):
    environment = os.environ | {"PYTHONPATH": str(package), "MESP_TIME_LIMIT": "10"}
    subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT / "benchmarks", env=environment, check=True,
    )  # fmt: skip


def compare(packages):
    for package in packages:
        run(package, "-c", "from pyomo_mesp import compiled; compiled.load()")
    times = []
    for command in RUNS:
        times.append([timed(run, package, *command.split())[1] for package in packages])
        print("{}: {:.1f} s, against {:.1f} s".format(command, *times[-1]), flush=True)
    ours, theirs = map(sum, zip(*times, strict=True))
    print(f"total: {ours:.0f} s, against {theirs:.0f} s, ratio {ours / theirs:.2f} (target: 1)")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    archive = subprocess.check_output(["git", "archive", sys.argv[1], "pyomo_mesp"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        compare([ROOT, folder])
