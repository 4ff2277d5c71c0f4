"""A very small configuration, and what its run folders hold."""

import torch

from semicrf_model.network.network import Network
from semicrf_model.weights.loading import load_network, read_tensors

MICRO = """
preset = "tiny"
[network]
base_width = 4
mels = 40
layers = 1
track_width = 8
segment_seconds = 0.5
step_seconds = 0.25
initialisation = "paper"  # the steep position embeddings of "quick" blow rounding up
[training]
steps = 24
batch_size = 4
save_every = 1
validate_every = 8
validation_segments = 3
gradient_scale = 2.0
first_steps = "paper"
"""


def weights(run):
    return load_network(run / "latest.safetensors").state_dict()


def assert_same_but_for_rounding(run, expected):
    """Each tensor differs by under a thousandth of the way that training moved it."""
    torch.manual_seed(0)
    initial = Network(load_network(expected).config).state_dict()
    found = weights(run)
    for name, tensor in weights(expected).items():
        assert (found[name] - tensor).norm() <= 1e-3 * (tensor - initial[name]).norm(), name


def step_of(run):
    checkpoint = run / "latest.safetensors"
    return read_tensors(checkpoint)[1]["progress"]["step"] if checkpoint.exists() else 0
