"""`python -m semicrf_kernels benchmark`, which needs no clone and no extras."""
