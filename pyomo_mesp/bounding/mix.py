"""Bounds from several relaxations: a given list, or the ones that are worth their time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pyomo_mesp.bounding import registry
from pyomo_mesp.bounding.smooth import Job, better, optimise, part_for, single
from pyomo_mesp.bounding.weights import mix_cuts
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.relaxations.affine import Affine
from pyomo_mesp.relaxations.protocol import Outcome, Part
from pyomo_mesp.results import Array, Mask

# Beyond this order, a dense Newton step takes too long for a bound that may not even be used.
DENSE_ORDER = 500
# A part with less weight than this after a rough solve is left out of the accurate one.
_NEGLIGIBLE = 2e-3


def mix(names: Sequence[str], job: Job) -> Outcome:
    """The best convex combination of relaxations other than BQP."""
    parts = _parts(names, job)
    found = optimise(parts, job)
    if found.converged and job.solver is None and "augmented" not in "".join(names):
        return found
    # Short of the optimum, or at a local one, a part on its own may still be lower.
    for k, name in enumerate(names):
        if found.weights[k] > _NEGLIGIBLE and not job.limits.expired:
            own = replace(_naming(job, [name]), scaling=_scaling_of(job, k, names), warm=None)
            alone = single(name, own)
            found = better(found, _as_mix(alone, k, parts))
    return found


def _naming(job: Job, names: Sequence[str]) -> Job:
    """The job, with its reports saying which relaxations they come from."""
    return replace(job, report=lambda found: job.report(replace(found, names=tuple(names))))


def _scaling_of(job: Job, k: int, names: Sequence[str]) -> str | Array:
    scaling = job.scaling
    return scaling if isinstance(scaling, str) else scaling.reshape(len(names), -1)[k]


def _parts(names: Sequence[str], job: Job) -> list[Part]:
    C = job.covariance.dominant()
    return [
        part_for(name, C, job.region, _scaling_of(job, k, names), alone=False)
        for k, name in enumerate(names)
    ]


def _as_mix(alone: Outcome, k: int, parts: Sequence[Part]) -> Outcome:
    scales = [alone.psi if j == k else part.psi for j, part in enumerate(parts)]
    return replace(alone, psi=np.concatenate(scales), weights=tuple(np.eye(len(parts))[k].tolist()))


def candidates(covariance: Covariance, n: int, augmented: bool = True) -> list[str]:
    """One relaxation of each family that applies, when n variables are free."""
    if n > DENSE_ORDER or covariance.n > 4 * DENSE_ORDER or not covariance.invertible:
        return ["linx", "ddfact"]
    family = "augmented" if augmented else "ddfact"
    return ["linx", family, f"{family}-comp"]


def best(job: Job) -> Outcome:
    """Mix the candidates roughly, then solve accurately with those that carry weight."""
    n, s = job.region.n, job.region.s
    if isinstance(job.scaling, str) and job.scaling == "generalized":
        job = replace(job, scaling="double")
    if n > DENSE_ORDER:
        name = "ddfact" if 2 * s <= n else "linx"
        return replace(single(name, _naming(job, [name])), names=(name,))
    names, job = candidates(job.covariance, n), replace(job, warm=None)
    loose = replace(job.limits, tol=max(job.limits.tol, 3e-4))
    rough = optimise(_parts(names, job), replace(_naming(job, names), limits=loose))
    if job.limits.expired or loose == job.limits:
        return replace(rough, names=tuple(names))
    kept = [name for name, weight in zip(names, rough.weights, strict=True) if weight > _NEGLIGIBLE]
    fine = _naming(job, kept)
    found = single(kept[0], fine) if len(kept) == 1 else optimise(_parts(kept, job), fine)
    if rough.bound < found.bound:
        kept, found = names, better(rough, optimise(_parts(names, job), _naming(job, names)))
    return replace(found, names=tuple(kept))


def mix_lifted(
    names: Sequence[str], job: Job, lifted: Callable[[str, Job], Outcome], rounds: int = 12
) -> Outcome:
    """A mix that includes BQP, which takes part through its cuts.

    Each round asks BQP for its best answer to the other parts' current cuts, and mixes again.
    """
    smooth = [k for k, name in enumerate(names) if not registry.is_lifted(name)]
    jobs = [replace(job, scaling=_scaling_of(job, k, names), warm=None) for k in range(len(names))]
    region, C = job.region, job.covariance.dominant()
    parts = [part_for(names[k], C, region, jobs[k].scaling, alone=False) for k in smooth]
    owners, scales = list(smooth), {}
    tilts = {k: region.gain for k in range(len(names)) if k not in smooth}
    found, start = None, replace(job, solver=None, warm=None)
    for _ in range(min(rounds, max(job.limits.iterations(rounds), 1))):
        for k, gain in tilts.items():
            tilted = replace(jobs[k], region=replace(region, gain=gain), report=lambda _: None)
            answer = lifted(names[k], tilted)
            parts.append(Part(Affine(C, region.s, answer.cut), "fixed", answer.psi))
            owners.append(k)
            scales[k] = answer.psi
        mixed = optimise(parts, _naming(start, [names[k] for k in owners]))
        alpha, own = np.array(mixed.weights), np.array(owners)
        ends = np.cumsum([len(part.psi) for part in parts])
        scales.update(zip(smooth, np.split(mixed.psi, ends), strict=False))
        weights = tuple(np.bincount(own, alpha, len(names)).tolist())
        psi = np.concatenate([scales[k] for k in range(len(names))])
        gained = np.inf if found is None else found.bound - mixed.bound
        if found is None or gained > 0:
            found = replace(mixed, psi=psi, weights=weights, converged=False)
        tilts = {
            k: _tilt(parts, alpha, own == k, mixed, job) for k in tilts if weights[k] > _NEGLIGIBLE
        }
        if not tilts or gained <= job.limits.tol or max(weights) > 1 - 1e-6:
            return replace(found, converged=mixed.converged and not job.limits.expired)
        if job.limits.expired:
            break
    assert found is not None
    return found


def _tilt(parts: Sequence[Part], alpha: Array, mine: Mask, mixed: Outcome, job: Job) -> Array:
    """The linear objective that one BQP faces, once the other parts are held at their cuts."""
    x = mixed.z[: job.region.n]
    cuts = [p.relaxation.at(x, p.psi).cut() for p in compress(parts, mine)]
    gain = job.region.gain.copy()
    gain[: job.region.n] += mixed.cut.slope - mix_cuts(cuts, alpha[mine]).slope
    return gain / alpha[mine].sum()
