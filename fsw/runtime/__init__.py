"""One table of the parts of a run, and three drivers for it: inline, lockstep and paced."""
