"""Data and training code that the example scripts share."""
