"""Tests that need no torch, so that `make check-newest` can run them on any Python in seconds."""
