"""From recorded counts to clean counts."""
