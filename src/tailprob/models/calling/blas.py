"""Limiting BLAS, the linear algebra library under NumPy and SciPy, to one thread for small matrices."""

import functools
from contextlib import AbstractContextManager
from typing import Any


@functools.cache
def _controller() -> Any:
    """Return the one controller of the libraries' thread pools, which is slow to make."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS runs on one thread.

    NumPy and SciPy each keep a pool of spinning threads, and on small matrices the two fight for the cores.
    """
    limit: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limit
