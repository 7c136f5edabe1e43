"""The states, how they move, and what each sensor measures of them."""
