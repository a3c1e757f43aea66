"""What all formats share: paths, text, tables, clocks, netCDF, and the error for a bad file."""
