"""Log-mel spectra under a Hann window and several learned Gaussian ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .config import NetworkConfig

_FLOOR = 1e-5
_CPU_FRAMES = 32  # frames at a time on a CPU, so that their spectra stay in cache


def frame_count(samples: int, hop: int) -> int:
    return -(-samples // hop) + 1


def mel_filters(config: NetworkConfig) -> Tensor:
    """Unnormalised triangles on the HTK scale, [FFT bins, mels]."""
    low, high = (math.log1p(f / 700) for f in (config.min_frequency, config.max_frequency))
    corners = 700 * torch.linspace(low, high, config.mels + 2, dtype=torch.float64).expm1()
    frequency = torch.fft.rfftfreq(config.window, 1 / config.sample_rate)[:, None]
    rising = (frequency - corners[:-2]) / corners[:-1].diff()
    falling = (corners[2:] - frequency) / corners[1:].diff()
    return torch.minimum(rising, falling).clamp(min=0).float()


def stacked(segments: Sequence[Tensor]) -> Tensor | Sequence[Tensor]:
    """[batch, channels, samples], if repeating channels gives every segment as many.

    Mono is thus heard as stereo, which changes its spectra by rounding alone.
    """
    most = max(len(audio) for audio in segments)
    if any(most % len(audio) for audio in segments):
        return segments
    return torch.stack([audio.repeat(most // len(audio), 1) for audio in segments])


class _Power(torch.autograd.Function):
    """The first bins' power under each window, as a mean over the channels.

    `frames` is [..., channels, frames, samples]. torch's own backward would take a complex
    transform of every bin, and move twice the bytes.
    """

    @staticmethod
    def forward(ctx: Any, frames: Tensor, windows: Tensor, bins: int) -> Tensor:
        spectrum = torch.view_as_real(torch.fft.rfft(frames[..., None, :] * windows))
        spectrum = spectrum[..., :bins, :].contiguous()  # so that the other bins are freed
        ctx.save_for_backward(frames, windows, spectrum)
        squares = spectrum.square()
        return (squares[..., 0] + squares[..., 1]).mean(-4)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_power: Tensor) -> tuple[Tensor | None, Tensor, None]:
        frames, windows, spectrum = ctx.saved_tensors
        channels, _, samples = frames.shape[-3:]
        first = 0 if ctx.needs_input_grad[0] else 1  # the Hann window is not learned
        grad_windows = torch.zeros_like(windows)
        if first == len(windows):
            return None, grad_windows, None
        # The inverse transform counts each bin twice, but for those at 0 and at half the rate.
        is_single = 2 * torch.arange(spectrum.shape[-2], device=frames.device) % samples == 0
        weights = grad_power[..., first:, :] * ((1 + is_single) / channels)
        grad_spectrum = torch.view_as_complex(
            spectrum[..., first:, :, :] * weights[..., None, :, :, :, None]
        )
        grad_windowed = torch.fft.irfft(grad_spectrum, samples, norm="forward")
        grad_frames = (grad_windowed * windows).sum(-2) if ctx.needs_input_grad[0] else None
        grad_windows[first:] = (grad_windowed * frames[..., None, :]).flatten(0, -3).sum(0)
        return grad_frames, grad_windows, None


class Spectrogram(nn.Module):
    filters: Tensor
    hann: Tensor

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.hop = config.hop
        self.size = config.window
        # The filters are zero from this bin on.
        self.bins = math.ceil(config.max_frequency / config.sample_rate * config.window) + 1
        self.register_buffer("filters", mel_filters(config))
        self.register_buffer("hann", torch.hann_window(config.window))
        count = config.learned_windows
        self.centres = nn.Parameter((torch.arange(1, count + 1) / (count + 1)).logit())
        self.spreads = nn.Parameter(torch.full((count,), -1.0))

    def windows(self) -> Tensor:
        position = torch.arange(self.size, device=self.hann.device)
        centre = self.size * self.centres.sigmoid()[:, None]
        spread = self.size / 2 * self.spreads.sigmoid()[:, None]
        exponent = -0.5 * ((position - centre) / spread).square()
        # Far tails would be denormal, which slows the FFT down, and change nothing.
        return torch.cat([self.hann[None], exponent.clamp(min=-40).exp()])

    def forward(self, audio: Tensor) -> Tensor:
        """[..., channels, samples] to [..., frames, windows, mels], always in float32."""
        with torch.autocast(audio.device.type, enabled=False):
            frames = self._normalised_frames(audio.float())
            windows = self.windows()
            is_cached = audio.is_cpu and not torch.compiler.is_compiling()
            parts = frames.split(_CPU_FRAMES, -2) if is_cached else [frames]
            power = torch.cat([self._mel_power(part, windows) for part in parts], -3)
            return (power / (self.size * _FLOOR)).log1p() / -math.log(_FLOOR)

    def _normalised_frames(self, audio: Tensor) -> Tensor:
        """The statistics are those of the framed samples, overlaps and padding included."""
        channels, samples = audio.shape[-2:]
        frames = frame_count(samples, self.hop)
        before = self.size // 2
        after = (frames - 1) * self.hop + self.size - before - samples
        whole = -2, -1  # the axes of one segment
        # Samples far outside -1..1 would overflow when squared.
        peak = audio.abs().amax(whole, keepdim=True).clamp(min=1)
        # Not `pad`, which on some Apple GPUs gives zeros for more than 65,536 samples.
        zeros = audio.new_zeros(*audio.shape[:-1], before + after)
        padded = torch.cat([zeros[..., :before], audio / peak, zeros[..., before:]], -1)
        centred = padded - self._framed(padded).mean(-1).mean(whole, keepdim=True)
        energy = self._framed(centred.square()).sum(-1).sum(whole, keepdim=True)
        deviation = (energy / (channels * frames * self.size - 1)).sqrt()
        return self._framed(centred / (deviation + 1e-8))

    def _framed(self, samples: Tensor) -> Tensor:
        return samples.unfold(-1, self.size, self.hop)

    def _mel_power(self, frames: Tensor, windows: Tensor) -> Tensor:
        power = _Power.apply(frames, windows, self.bins)
        return power @ self.filters[: self.bins].to(power.dtype)
