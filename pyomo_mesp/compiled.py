"""The command ``python -m pyomo_mesp.compiled``, which fills Numba's cache of compiled code.

A *group* is a set of modules that are compiled and loaded together. Users run the command once
after installing, so that no later search waits for the compiler. The package also runs it as a
child process to compile in the background, with two hidden flags:

- ``--reply`` sends the parent process any compiled code that could not be saved in the cache.
- ``--follow-parent`` makes the child exit as soon as the parent does.
"""

import argparse
from contextlib import nullcontext
from importlib.util import find_spec

from pyomo_mesp.support.errors import SolverUnavailableError
from pyomo_mesp.support.jit import background
from pyomo_mesp.support.jit.loader import GROUPS, _loader
from pyomo_mesp.support.jit.loader import load as load
from pyomo_mesp.support.jit.state import UNSAVED


def _main() -> None:
    """Compile the groups named on the command line, or all groups if none is named."""
    parser = argparse.ArgumentParser("python -m pyomo_mesp.compiled", description="Fill the cache.")
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default, all")
    for flag in ("--reply", "--follow-parent"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"{min(unknown)!r} is not one of {', '.join(GROUPS)}.")
    if args.follow_parent:
        background.follow_parent()
    for loader in map(_loader, args.groups or GROUPS):
        # Processes that share a cache lock the source file of the group's first module. One of them
        # then compiles, and the others wait and load its result from the cache.
        first_module = find_spec(loader._modules[0])
        lock_path = first_module and not args.follow_parent and first_module.origin
        try:
            with background.locked(lock_path) if lock_path else nullcontext():
                loader._compile_here()
        except SolverUnavailableError as error:
            parser.exit(1, f"{error}\n")
    if args.reply:
        background.reply()
    elif UNSAVED:
        parser.exit(1, "No cache can be written. Set NUMBA_CACHE_DIR to a folder that can.\n")


if __name__ == "__main__":
    _main()
