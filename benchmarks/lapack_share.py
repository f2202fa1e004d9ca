"""The time that a run's BLAS and LAPACK calls take on their own.

It counts the calls to SciPy's wrappers by routine and shape, then times each kind in a tight
loop. NumPy's ``@`` cannot be intercepted, so matrix products are counted from a trace of the
source lines that hold one, by evaluating the operands' shapes there.
"""

import ast
import linecache
import sys
import timeit
from collections import Counter
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
from scipy.linalg import blas, lapack

_LAPACK = "dpotrf spotrf dtrtri strtri dpotrs spotrs dposv dpotri dsyevd dsyevr dpstrf dgesv"
_BLAS = "dsyrk dtrmm dtrsm strsm dtrsv strsv sgemv dgemm dger"


def lapack_share(function, *arguments, **settings):
    """Seconds of bare dense linear algebra in this call."""
    counts, samples = Counter(), {}

    def note(routine, operands, options):
        key = routine, *((a.shape, a.dtype, a.flags.f_contiguous) for a in operands if np.ndim(a))
        counts[key] += 1
        if key not in samples:
            options = {k: v for k, v in options.items() if not k.startswith("overwrite")}
            samples[key] = [np.copy(a) if np.ndim(a) else a for a in operands], options

    def counting(routine):
        return lambda *a, **k: (note(routine, a, k), routine(*a, **k))[1]

    def trace(frame, event, _):
        if "pyomo_mesp" not in frame.f_code.co_filename:
            return None
        if event == "line":
            for left, right in _products(frame.f_code.co_filename, frame.f_lineno):
                _note_product(note, left, right, frame)
        return trace

    with ExitStack() as stack:
        for module, names in ((lapack, _LAPACK), (blas, _BLAS)):
            for name in names.split():
                stack.enter_context(
                    mock.patch.object(module, name, counting(getattr(module, name)))
                )
        sys.settrace(trace)
        stack.callback(sys.settrace, None)
        function(*arguments, **settings)
    return sum(count * _time(key[0], *samples[key]) for key, count in counts.items())


@cache
def _products(file, line):
    """The compiled operands of each ``@`` that starts on this line."""
    nodes = [node for node in _matmuls(file) if node.lineno == line]
    return [[compile(ast.Expression(e), file, "eval") for e in (n.left, n.right)] for n in nodes]


@cache
def _matmuls(file):
    tree = ast.parse("".join(linecache.getlines(file)))
    return [n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.MatMult)]


def _note_product(note, left, right, frame):
    try:
        a, b = (eval(code, frame.f_globals, frame.f_locals) for code in (left, right))
    except (NameError, AttributeError):
        # The line itself makes an operand. Those are products of vectors, which are not counted.
        return
    if np.ndim(a) == np.ndim(b) == 2:
        # NumPy spots a product with a transpose, and does half the work.
        note(_gram, [b], {}) if np.shares_memory(a, b) else note(np.matmul, [a, b], {})


def _gram(a):
    return a.T @ a


def _time(routine, operands, options):
    return min(timeit.repeat(lambda: routine(*operands, **options), number=1, repeat=4))
