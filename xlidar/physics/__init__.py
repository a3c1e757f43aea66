"""Physical constants and laws, in SI units, on numpy arrays."""
