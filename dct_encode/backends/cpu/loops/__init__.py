"""The loops that Numba compiles. Each equals a plain torch definition elsewhere, and tests hold them equal."""
