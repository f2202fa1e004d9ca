"""What a release promises, in forms that it can write and a later one can be held to.

``PYTHONPATH=<the release's checkout> python tests/release_fixtures.py FOLDER`` writes its fixtures.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import stored
from stored import matrix

import pyomo_mesp as mesp
from pyomo_mesp.cli import main, parser

RELAXATIONS = "linx", "ddfact", "ddfact-comp", "augmented", "augmented-comp", "bqp", "bqp-comp"
COMMANDS = "solve -s 3", "bound -s 3", "fix -s 3", "sweep -s 2,3 --exact"


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures():
    """Each public name and member. Those that can be called have their parameters."""
    found = {}
    block, others = problem().to_pyomo().design, [stored.blocks(k).a for k in ("targets", "design")]
    for name in mesp.__all__:
        found[name] = parameters(item := getattr(mesp, name))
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


def json_results():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := f"{folder}/c.txt", matrix(6) + np.diag(np.arange(6) / 8))
        for line in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*line.split(), path, "--json"]) == 0
            found[line] = json.loads(out.getvalue())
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
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for write in (signatures, flags, json_results):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in write().items())
        (folder / f"{write.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    (folder / "blocks.pickle").write_bytes(pickle.dumps(blocks(folder)))
