"""From a kernel's Python to machine code. Only this package imports numba."""
