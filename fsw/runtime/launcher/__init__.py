"""The parent process of a run: it keeps time, supervises, and owns the two public ports."""
