"""Aerosol from an elastic channel: optical depth (Hu et al. 2006) and profiles (Fernald 1984)."""
