"""Small linear algebra on one thread."""

import functools
from contextlib import AbstractContextManager
from typing import Any


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """NumPy and SciPy each keep a pool of spinning threads, and on small matrices the two fight for the cores."""
    limit: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limit
