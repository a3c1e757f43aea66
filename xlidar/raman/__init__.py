"""Tropospheric temperature from two rotational Raman channels (Liu et al. 2016)."""
