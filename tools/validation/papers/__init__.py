"""The figures of the source papers, reproduced from the shipped scenarios."""
