"""The ``inspect`` command: read FILE as ``solve`` would, show what was read, and stop.

The report has the reader's notes, the role of each column, and a line for each station, coordinate
or parameter. It ends with the flags that read the file in the same way without guessing.
"""

from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pyomo_mesp.cli import inputs, reading_flags, terminal
from pyomo_mesp.cli.arguments import DIALECT, MATRIX, Arguments
from pyomo_mesp.cli.geography import site_options, sites_file
from pyomo_mesp.io.covariance import read_covariance
from pyomo_mesp.io.sites import read_sites
from pyomo_mesp.io.stations import read_readings
from pyomo_mesp.io.tables.summary import Account
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.messages import as_flag, listing

# The cells of a table in the report, of which the first row is its heading.
Rows = list[list[str]]
_STATISTICS = ["least", "median", "greatest"]


class InspectionParams:
    """The length of the report.

    Attributes:
        most_alike_columns: If more neighbouring columns than this have one role, they share a line.
    """

    most_alike_columns = 12


class Report:
    """What ``inspect`` prints, gathered as the files are read.

    Attributes:
        notes: The readers' notes.
        tables: Each table as text.
        flags: The flags that reproduce the reading.
        caveats: Sentences on what those flags leave to be guessed.
    """

    def __init__(self) -> None:
        self.notes = list[str]()
        self.tables = list[str]()
        self.flags = list[str]()
        self.caveats = list[str]()

    def add_account(self, account: Account, prefix: str = "") -> None:
        """Add a file's columns and options. A ``prefix`` such as "sites_" names another file."""
        heading = f"column of --{prefix[:-1]}" if prefix else "column"
        self.add_table([[heading, "role"], *_role_rows(account)], 2)
        self.add_options(account.options, prefix)
        self.caveats += [account.caveat] * bool(account.caveat)

    def add_options(self, options: dict[str, Any], prefix: str = "") -> None:
        """Add the flags for these keywords. Skip any whose value is None, with a caveat.

        None means that the reading joined several tables, which differ in that option.
        """
        for name, value in options.items():
            if value is None:
                self.caveats.append(f"The parts differ in --{name}, so it is still guessed.")
            else:
                self.flags.append(as_flag(name if name == "geographic" else prefix + name, value))

    def add_table(self, rows: Rows, text_columns: int) -> None:
        """Add a table whose first ``text_columns`` are aligned left, and whose others right."""
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k < text_columns else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        self.tables.append("\n".join(line.rstrip() for line in lines))

    def __str__(self) -> str:
        notes = "\n".join(map(terminal.with_flags, self.notes))
        ending = [
            *map(terminal.with_flags, self.caveats),
            "These options read it in the same way:",
            " ".join(self.flags) or "(none are needed)",
        ]
        return "\n\n".join([notes, *self.tables, "\n".join(ending)]) + "\n"


def run(args: Arguments) -> None:
    """Read FILE and any ``--sites``, and print the report."""
    report = Report()
    columns = None
    if args.criterion_input.data == "candidates":
        labels = _candidate_runs(args, report)
    elif args.coordinates:
        labels = _coordinates(args, report)
    elif args.observations:
        labels, columns = _readings(args, report)
    else:
        labels = _matrix(args, report)
    if args.sites:
        _sites(args, report, labels, columns)
    terminal.show(str(report))


def _readings(args: Arguments, report: Report) -> tuple[list[Hashable], int | None]:
    """Report on a table of readings.

    Returns a pair: the stations' labels, and a count for matching them to sites by position. That
    is their number before any were left out if it is larger, and otherwise None.
    """
    options = reading_flags.reading_options(args)
    # Only a command that adds stations, and so has --sites, can use one value for each station.
    read = read_readings(args.files, series=not args.sites, **options)
    account = read.account
    report.notes += read.notes
    report.flags.append("--observations")
    report.add_account(account)
    given = ("where", "every", "missing", "replace", "marks", "match_labels", "log", "season")
    report.add_options({k: options[k] for k in given if k in options and k not in account.options})
    report.flags.append("--no-missing")
    counts = np.ones(len(read.labels), int) if account.counts is None else account.counts
    spans = account.spans() if account.spans else [[] for _ in read.labels]
    means = " mean" * (args.every is not None)
    rows = [["station", "first", "last", "readings", *(k + means for k in _STATISTICS)]]
    for label, span, count, numbers in zip(
        read.labels, spans, counts, _statistics(read.X), strict=True
    ):
        ends = [text for _, text in span] or ["", ""]
        rows.append([str(label), *ends, f"{count:,}", *numbers])
    report.add_table(rows, 3)
    return read.labels, read.counted if read.counted > len(read.labels) else None


def _coordinates(args: Arguments, report: Report) -> list[Hashable]:
    """Report on a table of sites, and return their labels."""
    sites = read_sites(args.file, **site_options(args) | args.given("variable"))
    report.add_options(args.given("crs"))
    report.notes += sites.notes
    report.flags.append("--coordinates")
    if sites.account:
        report.add_account(sites.account)
    axes = ["longitude", "latitude"] if sites.geographic else range(1, sites.points.shape[1] + 1)
    report.add_table(_ranges("coordinate", list(axes), sites.points), 1)
    return sites.labels


def _candidate_runs(args: Arguments, report: Report) -> list[Hashable]:
    """Report on the candidate runs of a design, and return their labels."""
    read = inputs.read_main_file(args)
    report.notes += read.notes
    report.add_options(args.given("criterion", "formula", "repeats"))
    if account := read.data.attrs.get("account"):
        report.add_account(account)
    report.add_table(_ranges("parameter", list(read.data.columns), read.data.to_numpy(float)), 1)
    return read.labels


def _matrix(args: Arguments, report: Report) -> list[Hashable]:
    """Report on a covariance matrix, and return its labels."""
    options = args.given(*MATRIX, "variable", *DIALECT)
    matrix = read_covariance(args.file, **options)
    labels = matrix.index.tolist()
    report.notes.append(f"Took {len(labels):,} stations from the matrix: {listing(labels, 12)}.")
    report.notes += matrix.attrs["notes"]
    report.add_options(options)
    variances = zip(labels, np.diag(matrix), strict=True)
    report.add_table([["station", "variance"], *([str(k), f"{v:.6g}"] for k, v in variances)], 1)
    return labels


def _sites(args: Arguments, report: Report, labels: list[Hashable], columns: int | None) -> None:
    """Report on the ``--sites`` file, and check that it has a site for each of the labels.

    ``columns`` is the count from ``_readings``, or None.
    """
    sites, notes = sites_file(args, "sites", wanted=labels)
    with reading_flags.prefixed_errors("sites"):
        sites.ordered(labels, columns)
    report.notes += notes
    report.add_options(args.given("sites", "crs"))
    if sites.account:
        report.add_account(sites.account, "sites_")


def _role_rows(account: Account) -> Rows:
    """A row for each column, or for each long run of columns that have the same role."""
    rows = []
    for role, run in groupby(range(len(account.names)), lambda j: account.roles.get(j, "left out")):
        names = [str(account.names[j]) or "(no name)" for j in run]
        if len(names) > InspectionParams.most_alike_columns:
            names = [f"{names[0]} to {names[-1]} ({len(names):,} columns)"]
        rows += [[name, role] for name in names]
    return rows


def _statistics(X: Array) -> Rows:
    """The least, the median and the greatest number in each column of X, as text."""
    found = np.nanmin(X, axis=0), np.nanmedian(X, axis=0), np.nanmax(X, axis=0)
    return [[f"{number:.7g}" for number in numbers] for numbers in zip(*found, strict=True)]


def _ranges(what: str, names: Sequence[Any], X: Array) -> Rows:
    """A table of the statistics of each column of X. ``what`` says what those columns are."""
    rows = ([str(name), *numbers] for name, numbers in zip(names, _statistics(X), strict=True))
    return [[what, *_STATISTICS], *rows]
