"""What a release promises, in forms that it can write and a later one can be held to.

``PYTHONPATH=<the release's checkout> python tests/release_fixtures.py FOLDER`` writes its fixtures.
"""

import contextlib
import dataclasses
import inspect
import io
import itertools
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import stored
from stored import matrix

import pyomo_mesp as mesp
from pyomo_mesp.cli import main, parser
from pyomo_mesp.siting.fit import FittedKernel
from pyomo_mesp.support.results import Progress, Step, Total

RELAXATIONS = "linx", "ddfact", "ddfact-comp", "augmented", "augmented-comp", "bqp", "bqp-comp"
COMMANDS = "solve -s 3", "bound -s 3", "fix -s 3", "sweep -s 2,3 --exact"
# These name their own files, which ``input_files`` writes.
SITING = "readings.csv --observations --sites stations.csv --candidates new.csv --length-scale 4"
# Adding stations has a time limit by default. A work limit replaces it.
SITING += " --work-limit 60"
FURTHER_COMMANDS = (
    "evaluate c.txt --selected 0 1 4 --constraints rules.csv",
    "solve c.txt -s 3 --constraints rules.csv",
    "solve c.txt -s 2 --criterion information --targets 4 5",
    "solve c.txt -s 2 --criterion variance",
    "solve runs.csv -s 4 --criterion d-optimal --repeats 2",
    f"solve {SITING} -s 2 --holdout later.csv",
)
# The results of these are read from the file that they save.
SAVING_COMMANDS = "solve c.txt -s 3 --output out.json", f"solve {SITING} -s 2 --output out.geojson"
# Only the command can ask for a minimum distance, and a checkpoint's fingerprint covers it.
SPACED = "solve sites.csv --coordinates --length-scale 6 -s 10 --min-distance 1.5"


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures():
    """Each public name and member. Those that can be called have their parameters."""
    found = {}
    block = problem().to_pyomo().design
    others = [stored.blocks(kind).a for kind in ("targets", "design", "variance")]
    # Users do not import these classes, but they get instances from the public functions.
    returned = {kind.__name__: kind for kind in (FittedKernel, Progress, Step, Total)}
    for name, item in ({name: getattr(mesp, name) for name in mesp.__all__} | returned).items():
        found[name] = None if name in returned else parameters(item)
        if name.endswith("Block"):
            # The signature of a block's class is that of __new__, which names no arguments.
            found[f"{name}.__init__"] = parameters(item.__init__)
        kinds = type(block).__mro__ if name == "EntropyBlock" else getattr(item, "__mro__", ())
        for kind in (kind for kind in kinds if kind.__module__.startswith("pyomo_mesp")):
            members = {k: v for k, v in vars(kind).items() if not k.startswith("_")}
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            for key, member in (dict.fromkeys(f.name for f in fields) | members).items():
                own = parameters(member) if inspect.isfunction(member) else None
                found.setdefault(f"{name}.{key}", own)
    found |= {f"block.{name}": None for name in block.component_map()}
    found |= {f"{own._output}.{name}": None for own in others for name in own.component_map()}
    return found | {f"option.{key}": None for key in pyo.SolverFactory("mesp").config}


def flags():
    """For each command and flag: how many words it takes, whether it is required, its choices."""
    (commands,) = parser._build()._subparsers._group_actions
    return {
        f"{name} {flag}": [action.nargs, action.required, list(action.choices or ())]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


@contextlib.contextmanager
def input_files():
    """Work in a temporary folder that holds the files which the commands name."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("c.txt", matrix(6) + np.diag(np.arange(6) / 8))
        Path("rules.csv").write_text("name,0,1,2,3,4,5,sense,rhs\ncost,3,3,4,4,1,2,<=,6\n")
        runs = np.vander([-4.0, -3, -1, 0, 2, 5], 3)
        pd.DataFrame(runs, columns=["square", "slope", "level"]).to_csv("runs.csv", index=False)
        names = pd.Index([f"S{i}" for i in range(14)], name="site")
        sites = pd.DataFrame(stored.sites(), names, ["x", "y"])
        pd.DataFrame(stored.sites(30), columns=["x", "y"]).to_csv("sites.csv", index=False)
        sites[:8].to_csv("stations.csv")
        sites[8:].to_csv("new.csv")
        readings = pd.DataFrame(stored.readings(), columns=list(names))
        readings.iloc[:30, :8].to_csv("readings.csv", index=False)
        readings[30:].to_csv("later.csv", index=False)
        yield


def command(line, *words):
    """The JSON that the command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*line.split(), *map(str, words), "--json"]) == 0
    return json.loads(out.getvalue())


def json_results():
    with input_files():
        found = {line: command(line, "c.txt") for line in COMMANDS}
        found |= {line: command(line) for line in FURTHER_COMMANDS}
        for line in SAVING_COMMANDS:
            command(line)
            found[line] = json.loads(Path(line.split()[-1]).read_text())
    return found


def problem():
    return mesp.Problem(matrix(6), 3, [[1, 1, 0, 0, 0, 0], [0, 0, 3, 0, 0, 0]], [1, 0])


def output(box):
    box.evaluate_jacobian_outputs()
    return box.evaluate_outputs()[0]


def objects():
    """The grey boxes have been evaluated, so that they hold all that they can."""
    own = problem()
    kinds = [name for name in mesp.__all__ if name.endswith("GreyBox")]
    boxes = {name: getattr(mesp, name)(matrix(6), 3, 1.25) for name in kinds}
    choices = [*RELAXATIONS, "best", ["bqp", "ddfact"], mesp.LinxGreyBox(matrix(6), 3)]
    models = [own.to_pyomo(choice) for choice in choices]
    held = [*boxes.values(), *(model.design.greybox.get_external_model() for model in models)]
    results = [mesp.solve(own), mesp.bound(own), mesp.fix_variables(own)]
    results.append(mesp.evaluate(own, [0, 1]))
    return {
        "problem": own,
        "models": models,
        "bounds": [mesp.bound(model).value for model in models],
        "outputs": [(box, output(box)) for box in held],
        "results": [(result, repr(result).splitlines()[:2]) for result in results],
    }


def covariances():
    """Kernels and the covariances that are not arrays, each with the entropy of one subset."""
    kernel = mesp.Kernel(kernel="exponential", length_scale=4, variance=2, nugget=0.25)
    fitted = mesp.fit_kernel(stored.sites(), stored.readings())
    forms = [
        kernel.covariance(stored.sites()),
        fitted.covariance(stored.sites()[:8], given=stored.sites()[8:]),
        mesp.LowRank(stored.readings()[:3].T, 0.5),
    ]
    problems = [mesp.Problem(form, 3) for form in forms]
    return {
        "kernels": [(own, entropy(own.covariance(stored.sites()))) for own in (kernel, fitted)],
        "forms": [(form, entropy(form)) for form in forms],
        "problems": [(own, mesp.solve(own).value) for own in problems],
        "fit": (fitted.rmse, fitted.log_likelihood, fitted.stations["rmse"].tolist()),
    }


def entropy(covariance):
    return mesp.evaluate(mesp.Problem(covariance, 3), [0, 2, 5]).value


def further_results():
    """Results with the fields that plain entropy leaves empty, and the table of a sweep."""
    variance = stored.blocks("all-targets")
    results = [
        mesp.solve(stored.blocks("worst")),
        mesp.heuristic(variance),
        mesp.bound(variance),
        mesp.bound(problem(), ["linx", "ddfact"]),
        mesp.evaluate(variance, range(6), readings=stored.readings()),
    ]
    table = mesp.sweep(problem(), [2, 3])
    return {
        "results": [(result, result.value) for result in results],
        "sweep": (table, table.to_dict("list")),
    }


def searches(folder):
    """Checkpoints with nonlinear rows, integers, a minimum distance, and a finisher's nodes."""

    def fresh(name):
        (path := folder.resolve() / f"checkpoint-{name}.npz").unlink(missing_ok=True)
        return path

    mesp.solve(stored.plain(), checkpoint=fresh("product"), node_limit=3, heuristics=False)
    mesp.solve(stored.extras(), checkpoint=fresh("extras"), node_limit=1)
    mesp.solve(stored.suppliers(), checkpoint=fresh("suppliers"))
    path = fresh("spaced")
    with input_files():
        command(SPACED, "--node-limit", 3, "--checkpoint", path)
    for limit in itertools.count(0.005, 0.005):
        found = mesp.solve(stored.long_search(), checkpoint=fresh("finisher"), work_limit=limit)
        if header(folder / "checkpoint-finisher.npz")["finisher"] or found.status == "optimal":
            break


def header(path):
    with np.load(path) as arrays:
        return json.loads(arrays["header"].tobytes())


def blocks(folder):
    """A model of each kind with its optimum, and a checkpoint of its first few nodes."""
    found = {}
    for kind in stored.KINDS + stored.LATER_KINDS:
        model = stored.blocks(kind)
        boxes = [(box, output(box)) for box in stored.grey_boxes(model)]
        found[kind] = model, mesp.solve(model).value, boxes
        (path := folder / f"checkpoint-{kind}.npz").unlink(missing_ok=True)
        mesp.solve(model, checkpoint=path, node_limit=3, heuristics=kind == "years")
    return found | {"abstract": stored.abstract()}


if __name__ == "__main__":
    # Pandas 3 pickles text in a form that pandas 2 cannot read, and the tests run on both.
    pd.set_option("future.infer_string", False)
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for write in (signatures, flags, json_results):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in write().items())
        (folder / f"{write.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    (folder / "blocks.pickle").write_bytes(pickle.dumps(blocks(folder)))
    for write in (covariances, further_results):
        (folder / f"{write.__name__}.pickle").write_bytes(pickle.dumps(write()))
    searches(folder)
