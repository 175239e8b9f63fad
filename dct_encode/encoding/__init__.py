"""Image to spikes. `encoder.py` and `spikegen.py` are the two ways in, and `pipeline.py` has the image's way."""
