"""Let one thread at a time work with pandas.

pandas saves, changes and restores the process's warning filters in many small operations. Two
threads that do so at once leave the filters changed. That work holds the GIL anyway.
"""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

PANDAS_LOCK = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # the thread that held it does not exist in the child
    os.register_at_fork(after_in_child=lambda: PANDAS_LOCK.__setitem__(0, threading.RLock()))


def with_pandas_lock(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that neither computes for long nor waits for other threads."""

    @wraps(function)
    def locked(*arguments: P.args, **keywords: P.kwargs) -> R:
        with PANDAS_LOCK[0]:
            return function(*arguments, **keywords)

    return locked
