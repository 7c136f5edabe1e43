"""From a table of any format to a series: which columns hold what, and their times and units."""
