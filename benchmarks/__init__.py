"""Benchmarks of the public interface. Run each as `python -m benchmarks.NAME` from a clone."""
