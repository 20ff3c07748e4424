"""Benchmarks of the public interface. Run `python -m benchmarks --help` in a clone."""
