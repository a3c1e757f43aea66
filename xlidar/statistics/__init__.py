"""Climatologies, anomalies, trends and tides, and comparisons with other instruments."""
