"""The kernels of the transcriber's network, and all else that the model takes beyond `__all__`.

These names serve `semicrf_model`, which is released with them. They are not public.
"""

from ..common.system import send
from .convolution import Convolution, convolve, is_training_on_a_cpu
from .integer import (
    Layer,
    attend,
    empty_on_huge_pages,
    has_quick_16_bits,
    narrow_layer,
    quickest_build,
    wide_layer,
)
from .norm import rms_norm
from .parts import in_parts, is_worth_dividing
from .threads import on_every_thread, share_out

__all__ = [
    "Convolution",
    "Layer",
    "attend",
    "convolve",
    "empty_on_huge_pages",
    "has_quick_16_bits",
    "in_parts",
    "is_training_on_a_cpu",
    "is_worth_dividing",
    "narrow_layer",
    "on_every_thread",
    "quickest_build",
    "rms_norm",
    "send",
    "share_out",
    "wide_layer",
]
