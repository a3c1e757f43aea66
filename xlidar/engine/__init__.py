"""Run an operation: its input into our model, its kernel over blocks, and labels on its result."""
