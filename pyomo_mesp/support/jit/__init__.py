"""The machinery behind ``compiled``: the cache of machine code, and the process that fills it."""
