"""The paper's method: its settings and its stages."""
