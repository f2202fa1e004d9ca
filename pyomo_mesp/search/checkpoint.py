"""Saving a search and taking it up again.

Format 1 is a NumPy ``.npz`` archive of plain arrays, never pickled. ``header`` holds UTF-8 JSON
with ``format``, ``version``, ``problem`` (a fingerprint), ``nodes``, ``doubts`` and ``names``.
``closed`` is the bound on what is no longer open, and ``incumbent`` the best z, or empty.
Each open node has a row of ``bound``, ``state``, ``box``, ``tuned``, ``name`` (an index into
``names``, or -1 for no start) and ``lengths`` (of its x, psi and multipliers within ``starts``).
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.runtime import replacing
from pyomo_mesp.search.frontier import Frontier, Node, Search, Tally
from pyomo_mesp.search.leaves import Candidate
from pyomo_mesp.search.nodes.base import Warm

FORMAT, VERSION = "pyomo-mesp checkpoint", 1


def fingerprint(instance: Instance) -> str:
    """A digest of all that decides the answer. Labels and units of the objective don't."""
    region, digest = instance.region, hashlib.sha256()
    for part in (
        instance.covariance.matrix, region.A, region.b, region.A_eq, region.b_eq, region.lower,
        region.upper, region.integer, region.gain, np.array([region.s, region.offset]),
    ):  # fmt: skip
        digest.update(repr(part.shape).encode())
        for row in np.atleast_2d(part):
            # Adding zero turns -0.0 into 0.0.
            digest.update((row + 0.0).astype("<f8").tobytes())
    digest.update(repr((instance.nonlinear, instance.entropy_column)).encode())
    return digest.hexdigest()


class Checkpoint:
    """The file that holds one problem's search."""

    def __init__(self, path: str | os.PathLike[str], instance: Instance) -> None:
        self.path, self.instance, self.problem = (
            Path(path).expanduser(),
            instance,
            fingerprint(instance),
        )

    def save(self, search: Search) -> None:
        nodes, tally, region = search.open_nodes(), search.tally, self.instance.region
        names = sorted({node.warm.name for node in nodes if node.warm})
        none = (np.zeros(0),) * 3
        parts = [(w.x, w.psi.ravel(), w.multipliers) if (w := n.warm) else none for n in nodes]
        header = {
            "format": FORMAT, "version": VERSION, "problem": self.problem,
            "nodes": tally.nodes, "doubts": tally.doubts, "names": names,
        }  # fmt: skip
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                header=np.frombuffer(json.dumps(header).encode(), np.uint8),
                closed=tally.closed,
                incumbent=np.zeros(0) if tally.best is None else tally.best.z,
                bound=np.array([node.bound for node in nodes]),
                state=np.array([n.state for n in nodes], np.int8).reshape(-1, region.n),
                box=np.array([n.box for n in nodes]).reshape(len(nodes), 2, region.extras),
                tuned=np.array([node.tuned for node in nodes], int),
                name=np.array([names.index(n.warm.name) if n.warm else -1 for n in nodes], int),
                lengths=np.array([len(array) for part in parts for array in part], int).reshape(
                    -1, 3
                ),
                starts=np.concatenate([[], *(array for part in parts for array in part)]),
            )

    def load(self) -> Search | None:
        """The saved search, or None if there is no file. A file that won't do is not touched."""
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
            if header["version"] != VERSION:
                raise self._refusal(f"has format {header['version']}, from a later release")
            if header["problem"] != self.problem:
                raise self._refusal("belongs to another problem")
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

    def _restore(self, header: dict, arrays: dict[str, np.ndarray]) -> Search:
        region, best, z = self.instance.region, None, arrays["incumbent"]
        if len(z):
            entropy = self.instance.covariance.entropy(z[: region.n].nonzero()[0])
            best = Candidate(entropy + float(region.gain @ z) + region.offset, z, entropy)
        pieces = iter(np.split(arrays["starts"], arrays["lengths"].cumsum()))
        nodes = []
        columns = (arrays[key] for key in ("bound", "state", "box", "tuned", "name"))
        for bound, state, box, tuned, name in zip(*columns, strict=True):
            x, psi, multipliers = next(pieces), next(pieces), next(pieces)
            warm = None
            if name >= 0 and len(x):
                warm = Warm(header["names"][name], x, psi.reshape(-1, len(x)), multipliers)
            nodes.append(Node(float(bound), state, box, warm, int(tuned)))
        tally = Tally(best, float(arrays["closed"]), header["nodes"], header["doubts"])
        return Search(Frontier(nodes), tally)
