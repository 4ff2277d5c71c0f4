"""Log-mel spectra under a Hann window and several learned Gaussian ones."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .config import NetworkConfig

_FLOOR = 1e-5
_CPU_FRAMES = 48  # frames at a time on a CPU, so that their spectra stay in cache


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


class Spectrogram(nn.Module):
    filters: Tensor
    hann: Tensor

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.hop, self.size = config.hop, config.window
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
        """[channels, samples] to [frames, windows, mels], always in float32."""
        with torch.autocast(audio.device.type, enabled=False):
            channels = self._normalised_frames(audio.float())
            windows = self.windows()
            power = sum(self._mel_power(frames, windows) for frames in channels)
            scaled = torch.as_tensor(power) / (len(channels) * self.size * _FLOOR)
            return scaled.log1p() / -math.log(_FLOOR)

    def _normalised_frames(self, audio: Tensor) -> Tensor:
        """The statistics are those of the framed samples, overlaps and padding included."""
        frames = frame_count(audio.shape[1], self.hop)
        after = (frames - 1) * self.hop + self.size - self.size // 2 - audio.shape[1]
        # Samples far outside -1..1 would overflow when squared.
        padded = nn.functional.pad(audio / audio.abs().max().clamp(min=1), (self.size // 2, after))
        mean = padded.unfold(1, self.size, self.hop).mean(2).mean()
        centred = padded - mean
        energy = centred.square().unfold(1, self.size, self.hop).sum(2).sum()
        deviation = (energy / (len(audio) * frames * self.size - 1)).sqrt()
        return (centred / (deviation + 1e-8)).unfold(1, self.size, self.hop)

    def _mel_power(self, frames: Tensor, windows: Tensor) -> Tensor:
        parts = []
        for part in frames.split(_CPU_FRAMES) if frames.is_cpu else [frames]:
            # A copy, so that backward does not keep the unused bins alive.
            spectrum = torch.fft.rfft(part[:, None] * windows)[..., : self.bins].contiguous()
            power = spectrum.real.square() + spectrum.imag.square()
            parts.append(power @ self.filters[: self.bins])
        return torch.cat(parts)
