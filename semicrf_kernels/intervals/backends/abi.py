"""The structs of csrc/intervals/interface.h, for ctypes."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int32, c_int64, c_void_p

from ...common.library import Array, fields


class Problem(Structure):
    _fields_ = (
        *fields(c_int64, "tracks frames features band durations"),
        *fields(c_int32, "dtype scaling"),
        ("scale", c_double),
        *fields(Array, "q k scores"),
        *fields(c_void_p, "diag skip onset offset duration lengths"),
    )


class LogSweep(Structure):
    _fields_ = (("intervals", c_int64), *fields(c_void_p, "path score loss alpha reach targets"))


class MaxSweep(Structure):
    _fields_ = (*fields(c_void_p, "value links margin"), ("forward", c_int32))


class ReverseSweep(Structure):
    _fields_ = (
        *fields(c_void_p, "alpha reach targets grad_output node surprise single step onset offset"),
        *fields(c_void_p, "starting duration"),
        ("units", c_double),
        *fields(Array, "dq dk dscores"),
    )


class Trace(Structure):
    _fields_ = (
        *fields(c_int64, "tracks frames"),
        *fields(c_void_p, "links start lengths visited"),
        ("forward", c_int32),
    )
