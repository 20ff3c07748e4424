"""The unrolled layer, its learned parts and its file format."""
