"""Helpers for tensors and modules, and the one place for torch's private names. They know nothing about spikes."""
