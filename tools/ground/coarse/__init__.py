"""Clock offsets, mounts and conventions, roughly, with no starting point."""
