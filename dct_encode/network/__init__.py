"""The graph of layers, the module that runs it, and its file."""
