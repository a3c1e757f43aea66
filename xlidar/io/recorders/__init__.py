"""The formats in which lidars record their signals, one module each."""
