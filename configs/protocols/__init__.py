"""The shipped device protocols."""
