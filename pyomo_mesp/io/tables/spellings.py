"""Merge the stations whose labels differ only in spelling, or ask the user whether to.

Such labels, like AB01 and ab01 or 007 and 7, are *variants*. They differ in case, spacing, final
punctuation or leading zeros.
"""

from collections.abc import Hashable

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables.arrangement import Arranged
from pyomo_mesp.io.tables.periods import Span
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, option


def merge_variants(found: Arranged, match: bool | None, notes: list[str]) -> Arranged:
    """Return the readings with each group of variants as one station, under its commonest label.

    ``match`` is the user's option ``match_labels``. With None, variants are merged if they never
    have a reading at the same time. They stay apart if they have columns or rows of their own that
    are mostly filled at the same times. Otherwise an error asks the user.
    """
    groups: dict[str, list[int]] = {}
    for k, label in enumerate(found.labels):
        if isinstance(label, str):
            groups.setdefault(cells.label_key(label), []).append(k)
    into = {}
    for group in (group for group in groups.values() if group[1:] and match is not False):
        if len({found.labels[k] for k in group}) < len(group):
            continue
        main, *variants = sorted(group, key=lambda k: -int(found.counts[:, k].sum()))
        taken = found.counts[:, main] > 0
        for k in variants:
            own = found.counts[:, k] > 0
            shared = int((own & taken).sum())
            if match or not shared:
                into[k] = main
                taken |= own
                notes.append(f"Took {found.labels[k]!r} to be {found.labels[main]!r}.")
            elif found.shape == "long" or 2 * shared <= own.sum():
                raise _question(found.labels[k], found.labels[main], shared)
    return _merged(found, into) if into else found


def _question(variant: Hashable, main: Hashable, shared: int) -> InvalidInputError:
    return InvalidInputError(
        f"{variant!r} and {main!r} differ only in spelling, but both have readings at "
        f"{counted(shared, 'time')}. If they are one site, pass {option('match_labels', True)}. "
        f"If they are two, pass {option('match_labels', False)}."
    )


def _merged(found: Arranged, into: dict[int, int]) -> Arranged:
    """Move the readings of each station k in ``into`` to station ``into[k]``, taking means."""
    X = found.X.copy()
    counts = found.counts.astype(np.intp)
    for k, main in into.items():
        pair = [main, k]
        total = np.nansum(X[:, pair] * counts[:, pair], axis=1)
        counts[:, main] += counts[:, k]
        with np.errstate(invalid="ignore"):
            X[:, main] = total / counts[:, main]
    kept = [k for k in range(len(found.labels)) if k not in into]

    def spans() -> list[Span]:
        each = found.spans()
        for k, main in into.items():
            ends = sorted([*each[main], *each[k]])
            each[main] = ends[:1] + ends[-1:]
        return [each[k] for k in kept]

    return found._replace(
        X=X[:, kept],
        counts=counts[:, kept],
        labels=[found.labels[k] for k in kept],
        options=found.options | {"match_labels": True},
        spans=spans,
    )
