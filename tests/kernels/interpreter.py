"""Makes Triton's interpreter quicker, and its products like those of tensor cores."""

import dataclasses

import numpy as np


def emulate_tf32(monkeypatch):
    """Tensor cores cut the lowest 13 bits off float32 factors. The interpreter keeps them."""
    from triton.runtime import interpreter

    dot = interpreter.InterpreterBuilder.create_dot

    def truncated(tensor):
        bits = np.ascontiguousarray(tensor.data).view(np.int32) & -0x2000
        return interpreter.TensorHandle(bits.view(np.float32), tensor.dtype)

    def truncating_dot(builder, left, right, sums, precision, *rest):
        if precision.name == "TF32" and left.data.dtype == np.float32:
            left, right = truncated(left), truncated(right)
        return dot(builder, left, right, sums, precision, *rest)

    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_dot", truncating_dot)


def hasten(monkeypatch):
    """Spares it two chores that take over half of its time and change no result."""
    from triton.runtime import interpreter

    patch_language, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    # Every call of a device function patches the whole language anew. Once a launch is enough.
    def patch_once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch_language(function)
        return patched[function.__module__]

    def launch_afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
    # Integer sums are repeated in 64 bits for an assertion that only debug mode looks at.
    builder = interpreter.interpreter_builder
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    monkeypatch.setattr(builder, "options", options)
