"""The networks that the examples train, each with its recipe."""
