"""Modes `fast` and `best`: events picked from the probabilities of overlapping segments."""
