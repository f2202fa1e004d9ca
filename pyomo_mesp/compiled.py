"""The command ``python -m pyomo_mesp.compiled``, which fills the cache of compiled code."""

import argparse
from contextlib import nullcontext
from importlib.util import find_spec

from pyomo_mesp.support.errors import SolverUnavailableError
from pyomo_mesp.support.jit import background
from pyomo_mesp.support.jit.loader import GROUPS, _loader
from pyomo_mesp.support.jit.loader import load as load
from pyomo_mesp.support.jit.state import UNSAVED


def _main() -> None:
    parser = argparse.ArgumentParser("python -m pyomo_mesp.compiled", description="Fill the cache.")
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default, all")
    for flag in ("--reply", "--follow-parent"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"{min(unknown)!r} is not one of {', '.join(GROUPS)}.")
    if given.follow_parent:
        background.follow_parent()
    for loader in map(_loader, given.groups or GROUPS):
        # Of several processes with one cache, one compiles and the others find its work there.
        first = find_spec(loader._modules[0])
        shared = first and not given.follow_parent and first.origin
        try:
            with background.locked(shared) if shared else nullcontext():
                loader._compile_here()
        except SolverUnavailableError as error:
            parser.exit(1, f"{error}\n")
    if given.reply:
        background.reply()
    elif UNSAVED:
        parser.exit(1, "No cache can be written. Set NUMBA_CACHE_DIR to a folder that can.\n")


if __name__ == "__main__":
    _main()
