"""Where release 0.1.0's pickles of a ``Problem`` look for its parts."""


class Instance:
    """Holds such a pickle's fields until ``Problem.__setstate__`` has read them."""
