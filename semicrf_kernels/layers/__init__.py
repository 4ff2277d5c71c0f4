"""The kernels of the transcriber's network, and all else that the model takes beyond `__all__`.

These names serve `semicrf_model`, which is released with them. They are not public.
"""

from ..common.system import send
from .block import BlockWeights, axial_block
from .choice import (
    chosen_build,
    in_this_precision,
    int16_caveat,
    int16_products,
    is_plain,
    products_for,
)
from .convolution import call_layer, conv2d, linear
from .group_norm import norm_and_gelu
from .norm import rms_norm

__all__ = [
    "BlockWeights",
    "axial_block",
    "call_layer",
    "chosen_build",
    "conv2d",
    "in_this_precision",
    "int16_caveat",
    "int16_products",
    "is_plain",
    "linear",
    "norm_and_gelu",
    "products_for",
    "rms_norm",
    "send",
]
