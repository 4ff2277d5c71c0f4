"""Batches for the network's tests."""

import numpy as np
import torch

from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.training.targets import Batch, Example, segment_targets


def batch_of(audio, events, config):
    targets = segment_targets(events, 0, audio.shape[1] / config.sample_rate, config)
    return Batch.of([Example(audio, *targets, seed=0)])


def toy(**changes):
    torch.manual_seed(0)
    network = Network(PRESETS["tiny"].model_copy(update=changes))
    events = np.array([[0.1, 0.3, 60, 80], [0.2, 9, -64, 127]])
    return network, batch_of(torch.randn(2, 22050), events, network.config)
