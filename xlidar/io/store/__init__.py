"""Save products, and add nights to them."""
