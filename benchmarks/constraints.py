"""Side constraints of a real size: python benchmarks/constraints.py [SECTION ...]"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import networks
import numpy as np
from common import main, peak_megabytes, timed
from threadpoolctl import threadpool_limits

from pyomo_mesp import bound, solve

LARGE = [("connected",), ("assignment",), ("connected", 400), ("assignment", 800)]


def title(name, *arguments):
    return name + (f"({', '.join(map(str, arguments))})" if arguments else "")


def proofs():
    """each is to be proven within a minute"""
    nodes = {}
    for case in (
        ("conflicts",), ("conflicts", 150, 15, 0.27), ("coverage",), ("least_cost",),
        ("open_regions",), ("open_regions", None),
    ):  # fmt: skip
        found, seconds = timed(solve, getattr(networks, case[0])(*case[1:]), time_limit=60)
        nodes[case] = found.nodes
        print(
            f"{title(*case)}: {found.status}, {found.value:.6f}, {found.nodes} nodes, "
            f"{seconds:.1f} s",
            flush=True,
        )
    ratio = nodes["open_regions",] / nodes["open_regions", None]
    print(f"nodes with a big M, over those of the tight form: {ratio:.2f} (target: 2)")


def _minute(case):
    model = getattr(networks, case[0])(*case[1:])
    built = peak_megabytes()
    with threadpool_limits(1):
        found, seconds = timed(solve, model, time_limit=60)
    # The history's clock starts once the model has been read.
    first = next((step.seconds for step in found.history if np.isfinite(step.value)), np.inf)
    return (
        f"{title(*case)}: {len(model.rules):,} rows, {found.status}, {found.value:.6f}, gap "
        f"{found.gap:.3f}, {found.nodes} nodes, {seconds:.1f} s; first subset at "
        f"{first + seconds - found.seconds:.1f} s; {peak_megabytes():.0f} MB, of which "
        f"{built:.0f} before solving"
    )


def gaps():
    """many other variables, for a minute each, in a process of its own for the memory's sake"""
    for case in LARGE:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(_minute, case).result(), flush=True)


def limits():
    """time taken over the time allowed, which is the limit plus 10% plus 1 s (target: 1)"""
    for case in LARGE:
        model, ratios = getattr(networks, case[0])(*case[1:]), []
        for limit in (0, 0.3, 1, 3, 6):
            for call in (solve, bound):
                ratios.append(timed(call, model, time_limit=limit)[1] / (1.1 * limit + 1))
        print(f"{title(*case)}: at most {max(ratios):.2f}", flush=True)


if __name__ == "__main__":
    # A child starts from its parent's peak memory, so those that measure it go first.
    main([gaps, proofs, limits])
