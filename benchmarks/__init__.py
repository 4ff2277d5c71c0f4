"""Benchmarks against Transkun, and the report made from them."""
