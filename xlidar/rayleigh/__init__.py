"""Density and temperature of the middle atmosphere from molecular scattering."""
