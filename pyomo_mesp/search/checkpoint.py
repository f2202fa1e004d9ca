"""Saves a search to a checkpoint file, and loads it in order to resume.

Format 3 is a NumPy ``.npz`` archive of plain arrays, never pickled. It refers to the problem as the
user stated it, so it does not depend on the *master*, which is the presolved problem. A point z is
the binary choices x and then the other variables. The *incumbent* is the best point so far.

The member ``header`` holds UTF-8 JSON with these keys:

- ``format`` and ``version`` identify the kind of file.
- ``problem`` is the problem's *fingerprint*, a hash of its data.
- ``nodes`` is the number of nodes expanded.
- ``doubts`` is the number of subsets whose other variables could not be solved for.
- ``certified`` is false if the bound rests on something unchecked. The optional ``premise`` says
  why.
- ``inherited`` is true if an earlier release may have pruned wrongly, so that the proof must be
  made again.
- ``names`` lists the relaxations that the nodes' warm starts use.
- ``finisher`` names the exact method that made the open nodes, unless that was the tree.

These members describe the whole search:

- ``closed`` is the bound on the subsets that are in no open node.
- ``incumbent`` is the best z, or is empty.
- ``columns`` lists the integer variables, other than x, that ``box`` bounds.
- ``order`` is the order in which the method named by ``finisher`` fixes variables.
- ``starts`` joins the open nodes' warm starts into one vector.

These members have a row for each open node:

- ``bound``, ``state``, ``box`` and ``tuned`` are the fields of its ``Node``.
- ``name`` is an index into ``names``, or -1 if it has no warm start.
- ``lengths`` has the lengths of its x, log-scaling psi, multipliers and rows within ``starts``.

``starts``, ``finisher`` and ``order`` are only hints, which do not affect the proof.

Format 2 differs in its fingerprint, which covers matrices that were computed from the data. Format
1 also has no ``certified``, ``inherited``, ``columns``, ``finisher`` or rows, and its ``box``
covers all the variables other than x.
"""

import hashlib
import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.completion import Candidate, Completer, value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.covariances.dense import DenseCovarianceParams
from pyomo_mesp.criteria.stored import digested
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.interface import ResumeHint
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.search import checkpoint_1
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.files import replacing
from pyomo_mesp.support.limits import Limits

FORMAT = "pyomo-mesp checkpoint"
VERSION = 3
# The present name of each exact method that earlier releases stored under another name.
_RENAMED_METHODS = {"dolls": "russian dolls", "sweep": "cluster tables", "design": "design search"}


def fingerprint(instance: Instance) -> str:
    """A hash of the data that decides the answer. It ignores labels and the objective's units."""
    arrays = [*instance.criterion.fingerprint()]
    spacing = instance.spacing
    arrays += [spacing.points.T, np.array([spacing.distance])] if spacing else []
    return _digest(instance, arrays, instance.program.measured)


def _fingerprint_2(instance: Instance) -> tuple[str, bool]:
    """The fingerprint in format 2, and whether that format's release computed accurate values.

    On some problems, such as ill-conditioned designs, that release's subset values were inexact.
    """
    blocks = [measure.criterion for measure in instance.measures]
    columns = instance.program.measured
    own, several = (None, columns) if blocks[1:] else (next(iter(columns), None), ())
    arrays, exact = digested(blocks, instance.shares, instance.s, several)
    return _digest(instance, arrays, own), exact


def _digest(instance: Instance, arrays: list[np.ndarray], columns: object) -> str:
    """Hash the criterion's arrays with the instance's constraints, variables and size.

    ``columns`` identifies the variables that hold the criteria's values, and is hashed by its repr.
    """
    rows = instance.rows
    digest = hashlib.sha256()
    A = rows.A.sorted_indices()
    program = instance.program
    for part in (
        *arrays,
        A.indptr,
        A.indices,
        A.data,
        rows.low,
        rows.high,
        rows.constant,
        *instance.columns,
        program.switches,
        np.array([program.s, program.offset]),
    ):
        digest.update(repr(part.shape).encode())
        for row in np.atleast_2d(part):
            # Adding zero turns -0.0 into 0.0.
            digest.update((row + 0.0).astype("<f8").tobytes())
    digest.update(repr((program.nonlinear, columns)).encode())
    return digest.hexdigest()


class Saved(NamedTuple):
    """A search as it was stored.

    Attributes:
        nodes: The open nodes.
        columns: The variables of the user's problem that the nodes' boxes bound.
        best: The incumbent, if there was one.
        totals: The counts, and the bound on the closed subsets.
        hint: The method that made the nodes and its order of variables, or None for the tree.
    """

    nodes: list[Node]
    columns: Indices
    best: Candidate | None
    totals: SearchTotals
    hint: ResumeHint | None

    def onto(self, master: Master) -> list[Node]:
        """The nodes with their boxes on the master's columns, less any that presolve ruled out."""
        program = master.program
        own = _integer_columns(master)
        fixed = initial_state(master.instance.criterion, program.lower, program.upper)
        _, here, there = np.intersect1d(master.columns[own], self.columns, return_indices=True)
        here = own[here] - master.n
        nodes = []
        for node in self.nodes:
            box = master.box
            state = np.where(node.state == FREE, fixed, node.state)
            box[0, here] = np.maximum(box[0, here], node.box[0, there])
            box[1, here] = np.minimum(box[1, here], node.box[1, there])
            if (box[0] <= box[1]).all() and (state == fixed)[fixed != FREE].all():
                nodes.append(node.narrowed(state)._replace(box=box))
        return nodes


def _integer_columns(master: Master) -> Indices:
    """The indices of the master's integer columns other than x."""
    return master.n + master.program.integer[master.n :].nonzero()[0]


class Checkpoint:
    """The file that holds one problem's search."""

    def __init__(self, path: str | os.PathLike[str], instance: Instance) -> None:
        self.path = Path(path).expanduser()
        self.instance = instance
        self.problem = fingerprint(instance)

    def save(self, search: SearchState, master: Master | None, hint: ResumeHint | None) -> None:
        """Write the search to the file. ``master`` may be None only if no node is open."""
        totals = search.totals
        n = self.instance.n
        # The warm start of a bound that the user chose is not stored, because the next run may
        # choose another bound.
        nodes = [k if k.warm and k.warm.name else k._replace(warm=None) for k in search.frontier]
        own = np.zeros(0, np.intp) if master is None else _integer_columns(master)
        names = sorted({node.warm.name for node in nodes if node.warm})
        parts: list[np.ndarray] = []
        for node in nodes:
            warm = node.warm
            none = np.zeros(0)
            parts += [warm.x, warm.psi.ravel(), warm.multipliers] if warm else [none] * 3
            parts.append(node.rows)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self.problem,
            "nodes": totals.nodes,
            "doubts": totals.undecided,
            "certified": totals.certified,
            "inherited": totals.inherited,
            "names": names,
            "finisher": hint and hint.method,
            "premise": totals.premise,
        }
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                header=np.frombuffer(json.dumps(header).encode(), np.uint8),
                closed=totals.closed,
                incumbent=np.zeros(0) if (best := search.incumbent.best) is None else best.z,
                columns=own if master is None else master.columns[own],
                bound=np.array([min(node.bound, search.ceiling) for node in nodes]),
                order=np.zeros(0, int) if hint is None else hint.order,
                state=np.array([node.state for node in nodes], np.int8).reshape(-1, n),
                box=np.array([k.box[:, own - n] for k in nodes]).reshape(len(nodes), 2, len(own)),
                tuned=np.array([node.tuned for node in nodes], int),
                name=np.array([names.index(k.warm.name) if k.warm else -1 for k in nodes], int),
                lengths=np.array([len(part) for part in parts], int).reshape(-1, 4),
                starts=np.concatenate([[], *parts]),
            )

    def load(self) -> Saved | None:
        """The saved search, or None if there is no file.

        Raises:
            InvalidInputError: If the file is damaged, is from a later release, or belongs to
                another problem. The file is left as it is.
        """
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                    for name in archive.namelist()
                }
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it is another kind of file")
            if (version := header["version"]) not in (1, 2, VERSION):
                raise self._refusal(f"has format {version}, from a later release")
            expected = self.problem
            exact = True
            as_stored = self.instance
            # Earlier formats wrote a minimum distance as a row for each pair of close sites.
            if (
                version < VERSION
                and as_stored.spacing
                and as_stored.n <= DenseCovarianceParams.max_order
            ):
                as_stored = as_stored.spaced(as_stored.spacing, listed=True)
            if version == 2:
                expected, exact = _fingerprint_2(as_stored)
            elif version == 1 and isinstance(as_stored.criterion, MatrixEntropy):
                expected = checkpoint_1.fingerprint(as_stored)
            if header["problem"] != expected:
                raise self._refusal("belongs to another problem")
            if version == 1:
                self._migrate_1(header, arrays)
            elif version == 2:
                self._migrate_2(header, arrays, exact)
            return self._restore(header, arrays)
        except InvalidInputError:
            raise
        except Exception as error:
            # Damage can surface from the archive, an array's header or the JSON, in many types.
            raise self._refusal(f"is truncated, damaged or not a checkpoint ({error})") from None

    def _refusal(self, cause: str) -> InvalidInputError:
        return InvalidInputError(
            f"The checkpoint {self.path} {cause}. It is untouched; give another path to start anew."
        )

    def _migrate_2(
        self, header: dict[str, Any], arrays: dict[str, np.ndarray], exact: bool
    ) -> None:
        """Convert the contents of a file from format 2, in place.

        Warm starts are dropped unless the criterion is the entropy of one matrix, since the layout
        of the other criteria's scalings differs. If the stored values were not ``exact``, the
        incumbent is evaluated again and the proof is marked to be made again.
        """
        if not isinstance(self.instance.criterion, MatrixEntropy):
            arrays["name"] = np.full_like(arrays["name"], -1)
        if not exact:
            header["inherited"] = True
            z = arrays["incumbent"]
            best = Completer(self.instance, Limits())(z[: self.instance.n] > 0).candidate
            arrays["incumbent"] = z[:0] if best is None else best.z

    def _migrate_1(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Convert the contents of a file from format 1, in place, and check its incumbent."""
        instance = self.instance
        program = self.instance.program
        arrays["columns"] = np.arange(program.n, program.size)
        arrays["lengths"] = np.pad(arrays["lengths"], ((0, 0), (0, 1)))
        completer = Completer(instance, Limits(), nodes=0)
        z = arrays["incumbent"]
        # Release 0.1.0 trusted HiGHS on the best values of the other variables, and on there being
        # no feasible subset. A proof that rests on either must be made again.
        unproven = completer.unknown.any() or not (len(z) or len(arrays["bound"]))
        header |= {"certified": True, "inherited": bool(unproven)}
        if not len(z):
            return
        units = checkpoint_1.units(instance)
        old = self._candidate(z * units)
        arrays["incumbent"] = old.z
        if program.blame(old.z, units * ~program.integer) is not None:
            # The stored incumbent violates the constraints by the present tolerances. Solve for its
            # other variables again. Nodes were pruned by its old value, so record that value as the
            # bound on the closed subsets.
            lower, upper = np.where(program.integer, z, (program.lower, program.upper))
            pinned = replace(instance, program=replace(program, lower=lower, upper=upper))
            completers = (completer, Completer(pinned, Limits()))
            chosen = z[: program.n] > 0
            new = max(
                (complete(chosen, proof=False).candidate for complete in completers), key=value_of
            )
            arrays["incumbent"] = z[:0] if new is None else new.z
            arrays["closed"] = np.maximum(arrays["closed"], old.value)

    def _candidate(self, z: Array) -> Candidate:
        return Candidate(self.instance.objective(z), z)

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Saved:
        """Build the saved search from a header and arrays in the present format."""
        best = self._candidate(arrays["incumbent"]) if len(arrays["incumbent"]) else None
        pieces = iter(np.split(arrays["starts"], arrays["lengths"].cumsum()))
        nodes = []
        columns = (arrays[key] for key in ("bound", "state", "box", "tuned", "name"))
        for bound, state, box, tuned, name in zip(*columns, strict=True):
            x, psi, multipliers, rows = (next(pieces) for _ in range(4))
            warm = None
            if name >= 0 and len(x):
                warm = WarmStart(header["names"][name], x, psi.reshape(-1, len(x)), multipliers)
            nodes.append(Node(float(bound), state, box, warm, int(tuned), rows.astype(np.intp)))
        kept = {key: header[key] for key in ("nodes", "certified", "inherited")}
        kept["undecided"] = header["doubts"]
        hint = None
        if method := header.get("finisher"):
            hint = ResumeHint(_RENAMED_METHODS.get(method, method), arrays["order"])
        totals = SearchTotals(float(arrays["closed"]), **kept, premise=header.get("premise", ""))
        return Saved(nodes, arrays["columns"], best, totals, hint)
