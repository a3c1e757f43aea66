"""Noise and errors: how they are stated, checked, and carried through sums and filters."""
