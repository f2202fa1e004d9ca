"""Progress bars on standard error, which appear only once a run has taken a while."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 2.0


def bar(title: str, shown: bool | None, **settings: Any) -> Any:
    """``shown`` is True, False, or None for "if standard error is a terminal or a notebook"."""
    wanted = ("ipykernel" in sys.modules or None) if shown is None else shown
    hidden = None if wanted is None else not wanted
    return tqdm(desc=title, disable=hidden, delay=0.0 if shown else _DELAY, leave=False, **settings)
