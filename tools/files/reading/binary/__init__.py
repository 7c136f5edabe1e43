"""The formats that are not text: a reader for each, which lists the tables of a file."""
