"""The formats of microscopes: an adapter for each reader in the `instruments` extra."""
