"""Narrowing a wide range of sizes, once a first subset shows that no large subset is better.

If the model decides the subset's size, x ends with *slacks*: binaries that bring its sum up to the
largest size, s. With no limit on the size there are as many slacks as candidates, and every step of
the search grows with s. But if each choice has a cost, then any subset beyond some size is worse
than the *incumbent*, which is the best subset so far. The slacks for those sizes can be fixed at 1.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.master import Master, MasterParams
from pyomo_mesp.constraints.objective import with_value_ranges
from pyomo_mesp.heuristics.cores import CoreParams
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.support.limits import Limits


class FreeSizeParams:
    """How far the range is narrowed.

    Attributes:
        margin: The range keeps this many times the largest size that could beat the incumbent, and
            ``spare`` sizes more. The heuristics pass through larger subsets on their way to better
            ones.
        spare: See ``margin``.
    """

    margin = 1.5
    spare = 10


def narrowed(master: Master, incumbent: Incumbent, limits: Limits, seed: int | None) -> Master:
    """The presolved problem ``master``, with the slacks fixed for sizes that are far too large.

    If there is no incumbent and ``seed`` is not None, a greedy search first looks for one.
    ``master`` is returned unchanged if few slacks are free, if no size has a higher bound than the
    largest size, or if there is still no incumbent.
    """
    instance = master.instance
    labelled = len(instance.labels)
    presolved = master.presolved
    if presolved.program.free[labelled : instance.n].sum() <= CoreParams.many_slacks:
        return master
    ceilings = _ceilings_by_size(master)
    if not ceilings[-1] < ceilings.max():
        return master
    if incumbent.best is None and seed is not None:
        completer = Completer(instance, limits, presolved)
        PrimalHeuristics(master.fork(), completer, incumbent, seed).find_greedy()
    if incumbent.best is None:
        return master
    paying = np.flatnonzero(ceilings >= incumbent.value - 1e-9 * (1 + abs(incumbent.value)))
    most = int(FreeSizeParams.margin * paying.max(initial=0)) + FreeSizeParams.spare
    lower = presolved.program.lower.copy()
    slacks = slice(labelled, labelled + max(instance.s - most, 0))
    lower[slacks] = presolved.program.upper[slacks]
    program = replace(presolved.program, lower=lower)
    return Master(instance, replace(presolved, program=program), MasterParams.for_tree)


def _ceilings_by_size(master: Master) -> np.ndarray:
    """For each size from 0 up, an upper bound on the objective that ignores the constraints."""
    instance = master.instance
    n = instance.n
    labelled = len(instance.labels)
    program = with_value_ranges(instance)
    gain = program.gain[n:]
    ends = np.where(gain > 0, program.upper[n:], program.lower[n:])
    constant = program.offset + float(gain[gain != 0] @ ends[gain != 0])
    slope = program.gain[:n]
    if not program.measured:
        cut = instance.criterion.ceiling()
        slope = slope + cut.slope
        constant += cut.constant
    constant += float(np.maximum(slope[labelled:], 0.0).sum())
    return constant + np.append(0.0, np.sort(slope[:labelled])[::-1].cumsum())
