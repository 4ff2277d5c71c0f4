"""A plain training loop for the transcriber, on any set of events.

python examples/training_loop.py DATASET mine.safetensors [STEPS] [FIRST_WEIGHTS]
"""

import itertools
import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader

from semicrf_model import Batch, NegativeLogLikelihood, SegmentDataset, load_network, save_network


def main(dataset: str, output: str, steps: str = "100", weights: str = "released") -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    network = load_network(weights, tracks=Path(dataset)).to(device)
    objective = NegativeLogLikelihood(network).train()
    optimiser = torch.optim.AdamW(network.parameters(), lr=2e-4)
    data = SegmentDataset(dataset, network.config, split="train")
    loader = DataLoader(data, batch_size=1, shuffle=True, collate_fn=Batch.of)
    batches = itertools.chain.from_iterable(itertools.repeat(loader))

    for step, batch in enumerate(itertools.islice(batches, int(steps)), 1):
        loss = objective(batch.to(device))
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        print(f"Step {step}: loss {loss.item():.1f}")
    save_network(output, network)


if __name__ == "__main__":
    main(*sys.argv[1:])
