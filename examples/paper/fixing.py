"""The paper's table of variables fixed at the root."""

import pandas as pd

from pyomo_mesp import fix_variables

METHODS = {
    "o": {"scaling": "ordinary", "probing": False},
    "g": {"scaling": "generalized", "probing": False},
    "default": {},
}
# Instances with a variable fixed / variables fixed, under o-scaling and g-scaling.
PAPER = {
    ("MESP", 63): ("41 / 1123", "42 / 1140"),
    ("MESP", 90): ("41 / 1741", "42 / 1790"),
    ("MESP", 124): ("35 / 3322", "35 / 3353"),
    ("MESP", 300): ("41 / 8382", "41 / 10753"),
    ("CMESP", 63): ("22 / 371", "28 / 537"),
    ("CMESP", 90): ("26 / 606", "37 / 1048"),
    ("CMESP", 124): ("9 / 197", "33 / 1120"),
}


def run(benchmarks):
    rows = []
    for row, problem, incumbent in benchmarks.each("fixing", large=True):
        row["incumbent"] = incumbent.value
        for name, options in METHODS.items():
            fixed = fix_variables(problem, incumbent=incumbent, **options)
            row[name] = len(fixed.ones) + len(fixed.zeros)
        rows.append(row)
    return pd.DataFrame(rows)


def report(rows, folder):
    groups = rows.groupby(["problem", "n"], sort=False)
    table = groups[list(METHODS)].agg(lambda fixed: f"{(fixed > 0).sum()} / {fixed.sum()}")
    table.insert(0, "sizes", groups.size())
    table[["paper o, every s", "paper g, every s"]] = [PAPER[key] for key in table.index]
    return table
