"""Inputs in time order: their admission, their fusion, and rewinding for late ones."""
