"""A star camera, and the chain from its pixels to an attitude."""
