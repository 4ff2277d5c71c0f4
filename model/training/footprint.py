"""How much memory a pass takes at each level of recomputation, and which level fits."""

from __future__ import annotations

import math

import psutil
import torch

from ..host.devices import AUTOCAST_DTYPES
from ..host.quota import memory_left
from ..host.torchrun import processes_on_this_machine
from ..network.config import NetworkConfig
from ..network.network import Network
from ..network.patches import FRAMES_PER_ROW, MELS_PER_COLUMN
from ..network.recompute import Recompute
from ..network.spectrogram import frame_count

_HEADROOM = 1.3  # for the gradients in flight, and the gaps that an allocator leaves
_BYTES = 4


def named_level(name: str) -> Recompute:
    levels = {level.name.lower(): level for level in Recompute}
    if name not in levels:
        raise ValueError(f"recompute is {name!r}; expected auto, {', '.join(levels)}")
    return levels[name]


def free_memory(device: torch.device) -> float:
    """In bytes, for this process."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = min(psutil.virtual_memory().available, memory_left())
    if device.type == "mps":
        free = min(free, torch.mps.recommended_max_memory())
    return free / processes_on_this_machine()


def quickest_level(
    network: Network, segments: int, precision: str, free: float
) -> tuple[Recompute, float]:
    """The lowest level that fits `free` bytes, or else the highest; and the bytes that it needs."""
    gradients = sum(parameter.nbytes for parameter in network.parameters())
    # Autocast leaves the spectra and the tokens in float32, and float16 the convolutions too.
    share = 0.8 if precision in AUTOCAST_DTYPES else 1.0
    for level in Recompute:
        activations = share * segments * saved_bytes(network.config, level)
        needed = _HEADROOM * activations + gradients
        if needed <= free:
            break
    return level, needed


def saved_bytes(config: NetworkConfig, level: Recompute) -> float:
    """The most that the activations of one stereo segment take at a time, in float32."""
    frames = frame_count(math.ceil(config.segment_seconds * config.sample_rate), config.hop)
    tracks = len(config.event_set)
    rows = frames // FRAMES_PER_ROW + 3
    columns = config.mels // MELS_PER_COLUMN + 2 + tracks
    tokens = rows * columns * config.width
    hidden = config.hidden_factor

    # A block's input, its two norms, the query, key, value and their mixture, and the wide layer.
    whole_block = 7 + 2 * hidden
    spectra = frames * (config.learned_windows + 1) * config.window
    convolved = (frames + 7) * (config.mels + 3) * config.base_width
    if level == Recompute.NOTHING:
        positions = (3 + 2 * 4) * tokens
        values = 2 * config.layers * whole_block * tokens + positions + 5 * convolved + spectra
    elif level == Recompute.CHEAP:
        values = config.layers * (2 * 6 + hidden) * tokens + whole_block * tokens + 3 * convolved
    else:
        values = 2 * config.layers * tokens + max(whole_block * tokens, 6 * convolved)

    scorer = 4 * tracks * frames * config.track_width  # q, k and their gradients
    if config.scorer == "mlp":
        scorer += 3 * tracks * frames * config.scorer_hidden
    elif config.scorer == "pairwise":
        scorer += 6 * tracks * frames**2
    return _BYTES * (values + scorer)
