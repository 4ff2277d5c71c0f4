"""The objects that each release stores as samples, and what is observed of them.

Every release has to be able to run this file, so it uses no name that came later.
"""

import numpy as np
import torch

import semicrf_kernels
from semicrf_kernels import InnerProductScorer, Intervals, NeuralSemiCRFInterval, SemiCRF
from semicrf_model import Event, Performance, Transcriber
from semicrf_model.network.config import NetworkConfig
from semicrf_model.network.network import Network

INTERVALS = [[(0, 2), (2, 2)], [(1, 4)], [], [(3, 3)]]
SEGMENTS = [[(0, 1, 2), (2, 5, 0)], [(0, 3, 1)]]
RATE = 4000
HAS_SEGMENTS = hasattr(semicrf_kernels, "SegmentCRF")


def waves(*shape, phase=0.0):
    """Values that no random generator decides, since those may change with torch."""
    count = int(np.prod(shape))
    return torch.sin(phase + 1.7 * torch.arange(count).square()).view(shape)


def objects():
    """By name."""
    torch.manual_seed(0)
    q, k = waves(2, 2, 6, 3), waves(2, 2, 6, 3, phase=1)
    diag, skip = waves(2, 2, 6, phase=2), waves(2, 2, 5, phase=3)
    lengths = torch.tensor([[6, 5], [3, 6]])
    crf = SemiCRF.from_inner_product(
        q, k, diag, skip, lengths=lengths, max_duration=4, scale=0.7, length_scaling="sqrt"
    )
    events = [Event(0.5, 1.0, 60, 80, 0.9), Event(0.75, 2.0, -64, 127)]
    found = {
        "intervals": Intervals.from_lists(INTERVALS),
        "marginals": crf.marginals(),
        "inner_product": crf,
        "dense": SemiCRF.from_scores(waves(4, 6, 6)),
        "drop_in": NeuralSemiCRFInterval(waves(6, 6, 4), waves(5, 4)),
        "scorer": InnerProductScorer(3, 2, max_duration=4),
        "performance": Performance.from_events(events),
        "transcriber": _small_transcriber("linear"),
        "mlp_transcriber": _small_transcriber("mlp"),
    }
    if HAS_SEGMENTS:
        labelled = _labelled(waves(2, 6, 3))
        found["segments"] = semicrf_kernels.Segments.from_lists(SEGMENTS)
        found["segment_marginals"] = labelled.marginals()
        found["segment_crf"] = labelled
    return found


def _labelled(emission):
    return semicrf_kernels.SegmentCRF.from_frames(
        emission, waves(3, 3), duration=waves(4, 3), lengths=torch.tensor([6, 4])
    )


def _small_transcriber(scorer):
    """Untrained, and as small as the configuration allows."""
    config = NetworkConfig(
        sample_rate=RATE,
        hop=256,
        window=32,
        learned_windows=1,
        mels=6,
        max_frequency=2000.0,
        base_width=2,
        heads=1,
        layers=1,
        hidden_factor=1,
        track_width=2,
        scorer=scorer,
        scorer_hidden=2,
        velocity_hidden=1,
        timing_hidden=1,
        segment_seconds=0.5,
        step_seconds=0.5,
    )
    network = Network(config)
    if scorer == "linear":
        network.scorer.diag.bias.data.fill_(1.0)  # so that it finds events
    return Transcriber(network, device="cpu")


def observe(value):
    """What a user gets out of an object or of a program's result, as tensors in lists."""
    kind = type(value).__name__
    if isinstance(value, torch.Tensor):
        return value.detach()
    if isinstance(value, tuple | list):
        return [observe(part) for part in value]
    if kind == "Intervals":
        return [value.track, value.onset, value.offset, torch.tensor(value.num_tracks)]
    if kind == "Segments":
        return [value.item, value.onset, value.offset, value.label, torch.tensor(value.num_items)]
    if kind == "SemiCRF":
        return observe([value.log_partition(), value.log_prob(INTERVALS), value.decode()])
    if kind == "SegmentCRF":
        return observe([value.log_partition(), value.log_prob(SEGMENTS), value.decode()])
    if kind == "NeuralSemiCRFInterval":
        return observe([value.computeLogZ(), value.evalPath(INTERVALS)])
    if kind == "InnerProductScorer":
        return observe(value(waves(4, 6, 3)))
    if kind == "Transcriber":
        return observe(value.transcribe(waves(RATE // 2).numpy(), RATE))
    assert kind == "Performance", kind
    by_pitch = sorted(value.events, key=lambda event: (event.pitch, event.onset))
    return torch.tensor([[e.onset, e.offset, e.pitch, e.velocity] for e in by_pitch])


class Program(torch.nn.Module):
    def __init__(self, query):
        super().__init__()
        self.query = query

    def forward(self, values, track, onset, offset):
        return self.query(values, track, onset, offset)


def _crf(values):
    return SemiCRF.from_inner_product(values, values.flip(1), values[..., 0], max_duration=4)


QUERIES = {
    "log_partition": lambda values, *_: _crf(values).log_partition(),
    "log_prob": lambda values, *_: _crf(values).log_prob(INTERVALS),
    "score": lambda values, *_: _crf(values).score(INTERVALS),
    "entropy": lambda values, *_: _crf(values).entropy(),
    "marginals": lambda values, *_: _crf(values).marginals(),
    "onsets": lambda values, *_: _crf(values).marginals().onset,
    "decode": lambda values, *_: _crf(values).decode(),
    "decoded_onsets": lambda values, *_: _crf(values).decode().onset,
    "target": lambda values, *rows: _crf(values).log_prob(Intervals(*rows, 4)),
    "probability": lambda values, *rows: _crf(values).interval_probability(Intervals(*rows, 4)),
    "distribution": lambda values, *_: _crf(values),
    "segment_log_partition": lambda values, *_: _labelled(values[:2]).log_partition(),
    "segment_marginals": lambda values, *_: _labelled(values[:2]).marginals(),
    "segment_decode": lambda values, *_: _labelled(values[:2]).decode(),
    "segment_distribution": lambda values, *_: _labelled(values[:2]),
}


def program_arguments(phase):
    target = Intervals.from_lists(INTERVALS)
    rows = target.track.clone(), target.onset.clone(), target.offset.clone()
    return waves(4, 6, 3, phase=phase), *rows
