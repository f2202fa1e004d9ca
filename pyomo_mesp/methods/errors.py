"""The exceptions by which an exact method leaves a search. The other methods go on without it.

The third way to leave is to raise one of ``support.numerical.NUMERICAL_ERRORS``. Each exception's
text is shown to the user as the reason, so it should be a whole sentence.
"""

from pyomo_mesp.support.errors import MESPError


class NotApplicable(MESPError):
    """The method cannot work on this problem, because of its criterion, constraints or size."""


class GaveUp(MESPError):
    """The method applies, but has found that it is very unlikely to make the proof."""
