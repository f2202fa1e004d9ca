"""Progress bars on standard error, which appear only once a run has taken a while."""

import sys
from typing import Any

from tqdm import tqdm


class ProgressBarParams:
    """The timing of progress bars.

    Attributes:
        delay: The seconds before a bar appears, unless the user asked for one.
    """

    delay = 2.0


def bar(title: str, shown: bool | None, **settings: Any) -> Any:
    """Make a tqdm progress bar, passing ``settings`` on to tqdm.

    If ``shown`` is True the bar appears at once, and if it is False it never does. With None it
    appears after a delay, and only on a terminal or in a notebook.
    """
    wanted = ("ipykernel" in sys.modules or None) if shown is None else shown
    # Given disable=None, tqdm shows the bar only if standard error is a terminal.
    hidden = None if wanted is None else not wanted
    return tqdm(
        desc=title,
        disable=hidden,
        delay=0.0 if shown else ProgressBarParams.delay,
        leave=False,
        **settings,
    )
