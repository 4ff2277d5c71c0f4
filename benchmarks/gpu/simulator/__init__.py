"""A simulator for PTX, the assembly language that nvcc and Triton compile our GPU kernels to.

`decoding` reads a kernel, `launching` runs it on the C++ in `core/`, and `backends` puts our
two GPU backends on top. docs/gpu.md says what it checks and what it leaves out.
"""
