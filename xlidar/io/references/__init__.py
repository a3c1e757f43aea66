"""The formats of sondes, satellites and photometers, one module each."""
