"""Reference atmospheres, and the profiles that stand in for them."""
