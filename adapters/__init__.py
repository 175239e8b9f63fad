"""Translations for each framework. Import `snntorch` or `spikingjelly` from here; each needs its extra."""
