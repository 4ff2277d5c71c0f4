"""A folder of audio and labels as a data set, for a training loop of one's own."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset

from ..datasets.corpus import SPLITS
from ..host.files import PathLike
from ..network.config import NetworkConfig
from .labels import index_dataset, index_test_split
from .segments import SegmentStream
from .targets import Example


class SegmentDataset(Dataset[Example]):
    """The segments of one split, `config.step_seconds` apart. `Batch.of` collates them.

    A training segment moves within its step each time that it is read, by torch's random numbers.
    A recording whose labels have no pedal says nothing of the pedals.

    Args:
        folder: a data set, as `semicrf train` takes it.
        config: the network's, which says which labels have a track.
        split: "train", "validation" or "test".

    Raises:
        ValueError: a file is unusable, or the split has no recording or no usable label.

    Example:
        >>> import pathlib, tempfile, soundfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> soundfile.write(f"{folder.name}/a.wav", torch.zeros(3 * 44100), 44100)
        >>> _ = pathlib.Path(folder.name, "a.txt").write_text("0.5 1.5 60")
        >>> data = SegmentDataset(folder.name, Network("tiny").config, split="train")
        >>> len(data), data[0].audio.shape
        (3, torch.Size([1, 88200]))
    """

    def __init__(self, folder: PathLike, config: NetworkConfig, split: str = "train") -> None:
        if split not in SPLITS:
            raise ValueError(f"split is {split!r}; expected one of {', '.join(SPLITS)}")
        if split == "test":
            pieces = index_test_split(Path(folder), config)
        else:
            splits = index_dataset(Path(folder), None, config.pedal_extension, tracks=config.tracks)
            pieces = getattr(splits, split)
        self._stream = SegmentStream(pieces, config, seed=0, pedals_are_labelled=False)
        self._moves = split == "train"

    def __len__(self) -> int:
        return self._stream.per_epoch

    def __getitem__(self, index: int) -> Example:
        point = range(len(self))[index]
        seed = int(torch.randint(2**62, (), device="cpu")) if self._moves else point
        return self._stream.near(point, np.random.default_rng(seed))
