"""Radiosondes: one module a format, and what turns their levels into a profile."""
