"""The child processes of a run, in lockstep or paced, and the sockets between them."""
