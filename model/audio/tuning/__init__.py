"""Estimating a piano's tuning, and playing a recording at the speed that corrects it."""
