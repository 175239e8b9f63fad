"""Spiking neurons in plain torch: one file for each kind."""
