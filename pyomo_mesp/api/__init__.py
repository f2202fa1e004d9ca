"""The public functions, one in each file.

Each function checks its arguments, calls the lower layers of the package, and builds the result
that the user sees. ``problem``, ``prediction`` and ``progress`` hold what the functions share.
"""
