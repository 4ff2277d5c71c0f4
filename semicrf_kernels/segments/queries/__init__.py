"""The queries that are built above the backends, in plain PyTorch."""
