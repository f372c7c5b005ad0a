"""Name the output arguments that a ported call has kept."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


def _is_placeholder(value: object) -> bool:
    """Whether a value is Ox's 0 or <>, as a port would write them."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    if isinstance(value, list | tuple):
        return len(value) == 0 or (len(value) == 1 and _is_placeholder(value[0]))
    return value is None or (isinstance(value, int | float) and value == 0)


def returning(outputs: str, at: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Explain a failure by a placeholder at the position where Ox takes these `&` outputs."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            try:
                return function(*arguments, **keywords)
            except (ValueError, TypeError) as error:
                if len(arguments) <= at or not _is_placeholder(arguments[at]):
                    raise
                raise type(error)(
                    f"argument {at + 1} of {function.__name__} is {arguments[at]!r}, which looks "
                    "like an output argument left over from Ox. Leave those out: the function "
                    f"returns {outputs}. As it stands, {error}"
                ) from None

        return checked

    return decorate
