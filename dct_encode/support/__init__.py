"""Checks, precision, statistics, and reading input and batches. Knows nothing about spikes."""
