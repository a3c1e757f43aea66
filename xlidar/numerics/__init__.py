"""Running sums and filters on numpy arrays."""
