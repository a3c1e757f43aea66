"""Gravity waves in series of temperature or density profiles."""
