"""Finds overlapping events in a sensor trace: a semi-CRF on a small encoder of your own.

A simulated machine heats up, vibrates and draws extra current, independently and often at once.
Each kind of event is one track, and a learned table says how long events tend to last.
Training takes some seconds on a CPU.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from semicrf_kernels import InnerProductScorer, SemiCRF

KINDS = "heating", "vibration", "surge"
FRAMES = 96
LONGEST = 24
WIDTH = 16
STEPS = 300
Events = list[list[tuple[int, int]]]


def simulate(count: int) -> tuple[Tensor, Events]:
    """Traces [count, 2 sensors, frames], and one list of events for each trace and kind."""
    traces = 0.15 * torch.randn(count, 2, FRAMES)
    time = torch.arange(FRAMES)
    effects = [
        torch.tensor([[1.0], [0.0]]).expand(2, FRAMES),
        torch.tensor([[0.6], [0.6]]) * (-1) ** time,
        torch.tensor([[-0.5], [1.2]]).expand(2, FRAMES),
    ]
    events: Events = []
    for trace in traces:
        for effect in effects:
            events.append([])
            onset = int(torch.randint(2, 30, ()))
            while (offset := onset + int(torch.randint(4, 20, ()))) < FRAMES - 2:
                trace[:, onset:offset] += effect[:, onset:offset]
                events[-1].append((onset, offset))
                onset = offset + int(torch.randint(4, 30, ()))
    return traces, events


class Detector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Conv1d(2, 48, 5, padding=2),
            nn.GELU(),
            nn.Conv1d(48, len(KINDS) * WIDTH, 5, padding=2),
        )
        self.scorer = InnerProductScorer(
            WIDTH, max_duration=LONGEST, length_scaling="none", durations=LONGEST + 1
        )

    def forward(self, traces: Tensor) -> SemiCRF:
        tracks = self.encoder(traces).unflatten(1, (len(KINDS), WIDTH))
        return self.scorer(tracks.transpose(2, 3))  # [batch, kinds, frames, width]


def main() -> None:
    torch.manual_seed(0)
    detector = Detector()
    optimiser = torch.optim.Adam(detector.parameters(), lr=2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        traces, events = simulate(16)
        optimiser.zero_grad()
        (-detector(traces).log_prob(events).mean()).backward()
        optimiser.step()
        schedule.step()

    traces, events = simulate(100)
    crf = detector(traces)
    found = crf.decode().tolist()
    chances = iter(crf.interval_probability(found).tolist())
    for kind, intervals in zip(KINDS, found, strict=False):  # the first trace
        print(f"{kind:>9}:", ", ".join(f"{i}-{j} (p = {next(chances):.2f})" for i, j in intervals))
    assert detector.scorer.duration is not None
    print(
        "Scores of durations from 1:", *(f"{x:.1f}" for x in detector.scorer.duration[1:].tolist())
    )
    hits = sum(len(set(a) & set(b)) for a, b in zip(found, events, strict=True))
    print(f"F1 of exact intervals on unseen traces: {2 * hits / sum(map(len, found + events)):.3f}")


if __name__ == "__main__":
    main()
