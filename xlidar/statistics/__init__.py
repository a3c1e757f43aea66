"""Comparisons with other instruments and models."""
