"""The sweeps whose window, durations and transitions are resident in registers.

docs/gpu.md describes them, and says which inputs take the general sweeps instead.
"""
