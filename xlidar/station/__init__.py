"""A station from its raw files to its nightly products."""
