"""What enters and leaves the estimator: its configuration, messages and the C interface."""
