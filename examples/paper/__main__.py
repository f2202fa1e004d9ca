"""Redo the experiments of Chen, Fampa and Lee on generalized scaling.

python examples/paper DATA [--only fixing gaps solvers large] [--output FOLDER] [--quick]
"""

import argparse
import time
from pathlib import Path

import fixing
import gaps
import large
import solvers
from instances import Benchmarks
from threadpoolctl import threadpool_limits

EXPERIMENTS = {"fixing": fixing, "gaps": gaps, "solvers": solvers, "large": large}

parser = argparse.ArgumentParser("python examples/paper", description=__doc__.splitlines()[0])
add = parser.add_argument
add("data", type=Path, help="the folder with data63.mat, linconstr63.mat and the rest")
add("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), help="what to run")
add("--output", type=Path, default=Path("paper-results"), help="default: paper-results")
add("--thin", type=int, default=1, metavar="K", help="every Kth s in the slower experiments")
add("--quick", action="store_true", help="a smoke test: two values of s, at n = 63")
add("--generate", type=int, metavar="SEED", help="draw new side constraints, as the paper did")
args = parser.parse_args()
if args.thin < 1 or (args.generate or 0) < 0:
    parser.error("--thin must be positive, and --generate not negative")

benchmarks = Benchmarks(args.data, args.thin, args.quick, args.generate)
if missing := benchmarks.missing():
    parser.error(f"{args.data} has no {', '.join(missing)}")
args.output.mkdir(parents=True, exist_ok=True)

with threadpool_limits(1):
    for name in args.only:
        began = time.monotonic()
        rows = EXPERIMENTS[name].run(benchmarks)
        rows.to_csv(args.output / f"{name}.csv", index=False)
        summary = EXPERIMENTS[name].report(rows, args.output).to_string(float_format="%.3f")
        (args.output / f"{name}.txt").write_text(summary + "\n")
        print(f"\n{name}, {time.monotonic() - began:.0f} s\n{summary}", flush=True)
