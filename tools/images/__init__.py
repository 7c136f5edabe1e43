"""Images of the sky: reading and solving them, and saving an emulated camera's frames."""
