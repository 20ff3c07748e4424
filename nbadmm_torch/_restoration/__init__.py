"""Standalone restoration: estimate what is not given from a sample, then apply that recipe."""
