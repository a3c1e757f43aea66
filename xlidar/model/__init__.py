"""The data model: variables, flags, units, axes, nights and arguments."""
