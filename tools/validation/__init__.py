"""Checks of the product against its papers and its peers."""
