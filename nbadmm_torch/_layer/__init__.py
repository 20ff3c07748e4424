"""The unrolled layer: what it holds, how it runs, and how it is stored."""
