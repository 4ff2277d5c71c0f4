"""The queries that are worked out from a backend's primitives, once for all backends."""
