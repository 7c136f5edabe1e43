"""The forward and the backward pass over the flight estimator's own model."""
