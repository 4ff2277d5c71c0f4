"""Cuts a noisy trace into labelled phases, and shows what durations gain over a linear chain.

The data is synthetic. A simulated machine fills, mixes, heats and drains, or at times skips the
heating. Each phase lasts about its own time, and mixing looks the same as heating, so only their
lengths say where one ends. Training takes some seconds on a CPU.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from semicrf_kernels import SegmentCRF, SegmentHead, Segments

# Each phase's level on the sensor, and its usual frames.
PHASES = {"fill": (1.0, 8), "mix": (0.0, 14), "heat": (0.0, 6), "drain": (-1.0, 10)}
FRAMES = 120
LONGEST = 18
NOISE = 0.8
STEPS = 150


def simulate(count: int) -> tuple[Tensor, Tensor]:
    """Traces [count, frames, 1], and each frame's phase."""
    levels = torch.tensor([level for level, _ in PHASES.values()])
    traces = []
    for _ in range(count):
        phases: list[int] = []
        while len(phases) < FRAMES:
            for phase, (name, (_, usual)) in enumerate(PHASES.items()):
                if name != "heat" or torch.rand(()) < 0.7:
                    phases += [phase] * (usual + int(torch.randint(-1, 2, ())))
        traces.append(phases[:FRAMES])
    labels = torch.tensor(traces)
    return (levels[labels] + NOISE * torch.randn(count, FRAMES))[..., None], labels


class Segmenter(nn.Module):
    def __init__(self, longest: int) -> None:
        super().__init__()
        self.emit = nn.Linear(1, len(PHASES))
        self.head = SegmentHead(len(PHASES), max_frames=longest)

    def forward(self, traces: Tensor) -> SegmentCRF:
        return self.head(self.emit(traces))


def accuracy(longest: int) -> float:
    """Trains with segments of up to so many frames. Gives the share of unseen frames got right."""
    torch.manual_seed(0)
    traces, labels = simulate(64)
    unseen, unseen_labels = simulate(200)
    segments = Segments.from_labels(labels, max_frames=longest)
    model = Segmenter(longest)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss = -model(traces).log_prob(segments).mean()
        loss.backward()
        optimiser.step()
    found = model(unseen).decode().to_labels()
    return float((found == unseen_labels).float().mean())


if __name__ == "__main__":
    print(f"A linear chain (K = 1) gets {accuracy(1):.1%} of the frames right")
    print(f"With durations (K = {LONGEST}) it is {accuracy(LONGEST):.1%}")
