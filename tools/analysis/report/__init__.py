"""The HTML report of a recording, a module for each section."""
