"""From a kernel's Python to machine code. Only the modules of this package import numba."""

from collections.abc import Callable
from typing import Any, Final

# Every function that compiled code may call.
ROUTINES: Final[set[Callable[..., Any]]] = set()
