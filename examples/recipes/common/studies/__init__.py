"""Comparisons of encoders: the contenders, their task and the report."""
