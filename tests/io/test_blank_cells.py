"""Blank cells anywhere in a table: the readings that remain are all used, or the file is refused.

Every synthetic reading is a different number, so the result shows where each one went.
MESP_BLANKINGS sets the number of trials for each layout.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mesp import InvalidInputError
from pyomo_mesp.io.formats import bulk
from pyomo_mesp.io.stations import read_readings

NAMES = ["Alder", "Birch", "Cedar", "Dale"]
NUMBERS = ["1048", "2290", "3032", "4104"]
DAYS = pd.date_range("2020-12-19", periods=24)
ISO = list(DAYS.strftime("%F"))
TRIALS = int(os.environ.get("MESP_BLANKINGS", 6))


def wide(V, times, heading):
    return {"a": [(["Synthetic readings"], [*heading, *NAMES], [[*times(t), *V[t]] for t in T])]}


def long_rows(V, row, stations=range(4)):
    return [row(t, k, V[t][k]) for k in stations for t in T]


def long(V, heading, row):
    return {"a": [([], heading, long_rows(V, row))]}


def ymd(t):
    return [str(DAYS[t].year), str(DAYS[t].month), str(DAYS[t].day)]


def usgs(V):
    def block(k):
        more = k == 2
        heading = ["agency_cd", "site_no", "datetime", f"7{k}_00060", f"7{k}_00060_cd"]
        heading += ["note", "note_cd"] * more
        rows = long_rows(V, lambda t, k, v: ["USGS", NUMBERS[k], ISO[t], v, "A"], [k])
        return [f"# Site {k}"], heading, [row + ["ice", "P"] * more for row in rows]

    return {"a": [block(k) for k in range(4)]}


T = range(len(DAYS))
# Each layout gives, by file name, a list of blocks: lines of title, a header or None, and rows.
LAYOUTS = {
    "wide": lambda V: wide(V, lambda t: [ISO[t]], ["date"]),
    "wide, packed dates": lambda V: wide(V, lambda t: [ISO[t].replace("-", "")], ["Zeit"]),
    "wide, split dates": lambda V: wide(V, ymd, ["Jahr", "Monat", "Tag"]),
    "wide, counted": lambda V: wide(V, lambda t: [str(t + 1)], ["Nr"]),
    "wide, counted and dated": lambda V: wide(V, lambda t: [str(t + 1), ISO[t]], ["Nr", "date"]),
    "wide, no header": lambda V: {"a": [([], None, [[ISO[t], *V[t]] for t in T])]},
    "bare": lambda V: {"a": [([], None, [[*V[t]] for t in T])]},
    "rows": lambda V: {
        "a": [([], ["site", *ISO], [[NAMES[k], *(V[t][k] for t in T)] for k in range(4)])]
    },
    "long": lambda V: long(V, ["date", "site", "value"], lambda t, k, v: [ISO[t], NAMES[k], v]),
    "long, no header": lambda V: long(V, None, lambda t, k, v: [NAMES[k], ISO[t], v, "ok"]),
    "long, numbers": lambda V: long(
        V, ["Ort", "Zeit", "Wert"], lambda t, k, v: [NUMBERS[k], ISO[t].replace("-", ""), v]
    ),
    "long, split dates": lambda V: long(
        V, ["Ort", "Jahr", "Monat", "Tag", "Wert"], lambda t, k, v: [NAMES[k], *ymd(t), v]
    ),
    "long, start and end": lambda V: long(
        V,
        ["site", "start", "end", "amount"],
        lambda t, k, v: [NAMES[k], f"{ISO[t]} 09:00", f"{ISO[t]} 17:00", v],
    ),
    "blocks of sites": usgs,
    "titled blocks": lambda V: {
        "a": [
            ([f"Station {NAMES[k]}"], ["date", "tmean"], [[ISO[t], V[t][k]] for t in T])
            for k in range(4)
        ]
    },
    "blocks of times": lambda V: {
        "a": [([], ["date", *NAMES], [[ISO[t], *V[t]] for t in own]) for own in (T[:12], T[12:])]
    },
    "files of sites": lambda V: {
        NAMES[k]: [([], ["date", "level"], [[ISO[t], V[t][k]] for t in T])] for k in range(4)
    },
    "files of regions": lambda V: {
        f"r{k}": [([], ["date", *NAMES[k : k + 2]], [[ISO[t], *V[t][k : k + 2]] for t in T])]
        for k in (0, 2)
    },
}
STYLES = {
    "commas": ",".join,
    "trimmed": lambda row: "\t".join(row).rstrip("\t"),
    "aligned": lambda row: "  ".join(cell.rjust(16) for cell in row),
}


def trial(layout, seed, monkeypatch):
    """Blank some cells, and check the result. Returns whether the file was read."""
    rng = np.random.default_rng(seed)
    numbers = 20 + rng.permutation(900)[: 4 * len(T)].reshape(-1, 4) / 100 + 0.003
    V = [[f"{v:.3f}" for v in row] for row in numbers]
    places = {v: (t, k) for t in T for k, v in enumerate(V[t])}
    only_readings = seed % 3 == 0
    share = rng.choice([0.02, 0.1, 0.3]) if only_readings else rng.choice([0.005, 0.02, 0.1])
    files = LAYOUTS[layout](V)
    styles = list(STYLES)[: 3 if len(next(iter(files.values()))) == 1 else 2]
    style = styles[seed // 3 % len(styles)]
    left = []
    for name, blocks in files.items():
        lines = []
        for title, header, rows in blocks:
            lines += [*title, STYLES[style](header)] if header else title
            for i, row in enumerate(rows):
                # The first and the last rows are where a table might be cut short.
                chance = 0.5 if i in (0, 1, len(rows) - 2, len(rows) - 1) else share
                other = 0 if only_readings else 0.2 if chance > share and seed % 4 == 1 else share
                chances = [chance if cell in places else other for cell in row]
                row = ["" if rng.random() < p else c for c, p in zip(row, chances, strict=True)]
                left += [cell for cell in row if cell in places]
                lines.append(STYLES[style](row))
        Path(name).write_text("\n".join(lines) + "\n")
    monkeypatch.setattr(bulk.BulkReadParams, "least_bytes", 0 if seed % 2 else 10**6)
    try:
        read = read_readings(list(files), series=True)
    except InvalidInputError as error:
        # An empty reading is no reason to refuse a file that keeps its separators.
        assert style != "commas" or not only_readings, f"seed {seed}: {error}"
        return False
    found = np.array([[f"{v:.3f}" for v in row] for row in read.X])
    assert sorted(found[found != "nan"]) == sorted(left), f"seed {seed}: {read.notes}"
    for axis, lines in enumerate((found, found.T)):
        own = [{places[cell][axis] for cell in line if cell != "nan"} for line in lines]
        assert {len(k) for k in own} == {1} and len(set.union(*own)) == len(own), f"seed {seed}"
    assert f"Used {len(left)} of the {len(left)} readings" in " ".join(read.notes)
    return True


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_readings_that_remain_are_all_used(layout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Each layout has its own seeds, so that a few trials cover every style.
    seeds = 3 * list(LAYOUTS).index(layout) + np.arange(TRIALS)
    assert sum(trial(layout, seed, monkeypatch) for seed in seeds.tolist()) >= TRIALS / 6
