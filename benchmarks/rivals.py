"""A rival's module, which a script also times if it is run with --yardstick FILE."""

import sys
from importlib import import_module
from pathlib import Path


def _given():
    if "--yardstick" not in sys.argv[:-1]:
        return None
    sys.argv.pop(at := sys.argv.index("--yardstick"))
    path = Path(sys.argv.pop(at)).resolve()
    sys.path.append(str(path.parent))
    return import_module(path.stem)


RIVAL = _given()


def ratio(ours, theirs, target):
    return f"; rival {theirs:.3f} s, ratio {ours / theirs:.2f} (target: {target})"
