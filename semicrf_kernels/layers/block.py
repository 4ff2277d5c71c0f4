"""An axial block of the encoder as one autograd function, from csrc/layers."""

from __future__ import annotations

from ctypes import byref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..common.library import Array, address, cpu_library
from . import abi
from .choice import Products
from .norm import NORM_EPSILON


class BlockWeights(NamedTuple):
    """A block's parameters as its products take them. Each matrix is [outputs, inputs]."""

    query: Tensor
    key_value: Tensor
    mix: Tensor
    mix_bias: Tensor
    expand: Tensor
    expand_bias: Tensor
    contract: Tensor
    contract_bias: Tensor


class _Options(NamedTuple):
    products: Products
    heads: int
    saves_attention: bool
    saves_hidden: bool


class _Saved(NamedTuple):
    """The activations that forward keeps, in the kernel's own layout."""

    attention: Tensor | None
    hidden: Tensor | None


def axial_block(
    x: Tensor,
    memory: Tensor | None,
    weights: BlockWeights,
    heads: int,
    products: Products,
    saves_attention: bool = True,
    saves_hidden: bool = True,
) -> Tensor:
    """Attention along each sequence and then a feed-forward layer, each with a norm and a residual.

    Args:
        x: [batch, sequences, length, width] with any strides, or one item of such a batch.
        memory: the source of the keys and values, which may differ from `x` in its length. Without
            it, `x` attends to itself.
        saves_attention, saves_hidden: whether forward keeps the activations of the attention, and
            with them those of the hidden layer. Backward computes the rest again, to the same bits.

    Raises:
        ValueError: a tensor is empty, is not float32 on the CPU, or has a shape that does not fit.
    """
    if x.dim() == 3:
        batch = x[None], None if memory is None else memory[None]
        return axial_block(*batch, weights, heads, products, saves_attention, saves_hidden)[0]
    _check(x, memory, weights, heads)
    tensors = [x, *weights] if memory is None else [x, memory, *weights]
    has_backward = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    options = _Options(
        products=products,
        heads=heads,
        saves_attention=has_backward and saves_attention,
        saves_hidden=has_backward and saves_attention and saves_hidden,
    )
    memory = None if memory is None else _with_contiguous_tokens(memory)
    contiguous_weights = [weight.contiguous() for weight in weights]
    return _AxialBlock.apply(options, _with_contiguous_tokens(x), memory, *contiguous_weights)


def _check(x: Tensor, memory: Tensor | None, weights: BlockWeights, heads: int) -> None:
    memory = x if memory is None else memory
    if x.dim() != 4 or memory.dim() != 4 or heads < 1 or x.shape[3] % heads:
        shapes = f"{tuple(x.shape)} and {tuple(memory.shape)}"
        raise ValueError(f"a block of {heads} heads cannot take tokens and memory of {shapes}")
    batch, sequences, length, width = x.shape
    hidden = weights.expand_bias.numel()
    abi.check("x", x, batch, sequences, length, width)
    abi.check("memory", memory, batch, sequences, memory.shape[2], width)
    abi.check("query", weights.query, width, width)
    abi.check("key_value", weights.key_value, 2 * width, width)
    abi.check("mix", weights.mix, width, width)
    abi.check("mix_bias", weights.mix_bias, width)
    abi.check("expand", weights.expand, hidden, width)
    abi.check("expand_bias", weights.expand_bias, hidden)
    abi.check("contract", weights.contract, width, hidden)
    abi.check("contract_bias", weights.contract_bias, width)


def _with_contiguous_tokens(tokens: Tensor) -> Tensor:
    return tokens if tokens.stride(3) == 1 else tokens.contiguous()


class _AxialBlock(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, options: _Options, x: Tensor, memory: Tensor | None, *tensors: Tensor
    ) -> Tensor:
        weights = BlockWeights(*tensors)
        tokens = x.shape[:3].numel()
        attention_values = 3 * x.numel() + 2 * (x if memory is None else memory).numel()
        saved = _Saved(
            attention=abi.fresh(attention_values) if options.saves_attention else None,
            hidden=abi.fresh(tokens, len(weights.expand)) if options.saves_hidden else None,
        )
        output = abi.fresh_like(x)
        block = _describe(options, x, memory, weights, saved)
        cpu_library().call("block_forward", byref(block), byref(_array(output)))
        ctx.options = options
        ctx.save_for_backward(x, memory, saved.attention, saved.hidden, *weights)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        x, memory, attention, hidden, *tensors = ctx.saved_tensors
        # A hook on saved tensors may hand them back with other strides.
        x = _with_contiguous_tokens(x)
        memory = None if memory is None else _with_contiguous_tokens(memory)
        weights = BlockWeights(*(tensor.contiguous() for tensor in tensors))
        grad_output = _with_contiguous_tokens(grad_output)

        grad_x = abi.fresh_like(x)
        grad_memory = None if memory is None else abi.fresh_like(memory)
        grad_weights = BlockWeights(*map(torch.empty_like, weights))
        block = _describe(ctx.options, x, memory, weights, _Saved(attention, hidden))
        gradients = abi.BlockGradients(
            output=_array(grad_output),
            input=_array(grad_x),
            memory=_array(grad_memory),
            weights=_linears(grad_weights),
        )
        cpu_library().call("block_backward", byref(block), byref(gradients))
        return None, grad_x, grad_memory, *grad_weights


def _describe(
    options: _Options, x: Tensor, memory: Tensor | None, weights: BlockWeights, saved: _Saved
) -> abi.Block:
    batch, sequences, queries, width = x.shape
    return abi.Block(
        products=options.products,
        batch=batch,
        sequences=sequences,
        queries=queries,
        keys=queries if memory is None else memory.shape[2],
        width=width,
        heads=options.heads,
        hidden=len(weights.expand),
        epsilon=NORM_EPSILON,
        input=_array(x),
        memory=_array(memory),
        weights=_linears(weights),
        saved_attention=address(saved.attention),
        saved_hidden=address(saved.hidden),
    )


def _array(tokens: Tensor | None) -> Array:
    return Array() if tokens is None else Array(tokens.data_ptr(), tokens.stride()[:3])


def _linears(weights: BlockWeights) -> abi.BlockLinears:
    return abi.BlockLinears(
        query=abi.Linear.of(weights.query),
        key_value=abi.Linear.of(weights.key_value),
        mix=abi.Linear.of(weights.mix, weights.mix_bias),
        expand=abi.Linear.of(weights.expand, weights.expand_bias),
        contract=abi.Linear.of(weights.contract, weights.contract_bias),
    )
