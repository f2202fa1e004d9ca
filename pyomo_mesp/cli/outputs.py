"""Where results go: checked before the computation, and written after it."""

from pathlib import Path

from pyomo_mesp.cli import formats, pictures, terminal
from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.io import writing
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.support.errors import InvalidInputError

_SUFFIXES = {
    "output": (".json", ".csv", ".tsv", ".xlsx", ".txt", ".geojson"),
    "plot": (".png", ".pdf", ".svg"),
}


def _inputs(args: Arguments) -> list[str]:
    others = args.given("constraints", "sites", "candidates", "within", "holdout")
    return [*(args.files or ()), *others.values()]


def check(args: Arguments) -> None:
    """Refuse now whatever could not be written later."""
    taken: dict[str, Path] = {}
    for flag, path in args.given("output", "plot", "checkpoint").items():
        target = writing.check_output(path, _inputs(args))
        for other, used in taken.items():
            if target == used or (target.exists() and used.exists() and target.samefile(used)):
                raise InvalidInputError(f"--{other} and --{flag} are the same file. Rename one.")
        taken[flag] = target
    for flag, path in args.given(*_SUFFIXES).items():
        if Path(path).suffix.lower() not in _SUFFIXES[flag]:
            raise InvalidInputError(f"--{flag} {path} must end in {', '.join(_SUFFIXES[flag])}.")
    placed = args.command in ("solve", "evaluate") and (args.sites or args.coordinates)
    if Path(args.output or "").suffix.lower() == ".geojson" and not placed:
        raise InvalidInputError(
            "GeoJSON holds chosen sites, so it needs solve or evaluate, with --sites or "
            "--coordinates."
        )
    if args.plot:
        plots.require("matplotlib.figure")


def deliver(args: Arguments, answer: Presentation) -> None:
    """Print and save. If either fails, the other still keeps the result."""
    data = formats.as_data(answer)
    text = formats.as_text(answer)
    try:
        terminal.show(writing.to_json(data) if args.json else text)
    finally:
        suffix = Path(args.output or "").suffix.lower()
        if suffix == ".json":
            writing.write_json(args.output, data, _inputs(args))
        elif suffix == ".geojson":
            writing.write_json(args.output, formats.as_features(answer), _inputs(args))
        elif suffix == ".txt":
            writing.write_text(args.output, text, _inputs(args))
        elif suffix:
            table = formats.as_table(answer, args.repeats not in (None, 1))
            writing.write_table(args.output, table, _inputs(args))
    if args.plot:
        draw(args, answer)


def draw(args: Arguments, answer: Presentation) -> None:
    figure = pictures.figure(answer, bool(args.exact))
    with writing.atomic(args.plot, _inputs(args)) as draft:
        figure.savefig(draft, dpi=130)
