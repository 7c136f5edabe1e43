"""What the ground tools share: samples as arrays, and the estimators that work on all of them."""
