"""From a float network to one of integers. `quantize.py` reads from top to bottom."""
