"""Seeded scores for both ops."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..intervals.sets import Intervals

_FEATURES = 256
# Much as the released transcriber scores music: an interval loses so much for each frame, unless it
# is a note. A note may end on either of two frames, and a track of 691 frames has three notes.
_SILENCE = -8.0
_NOTE_ENDS = 6.0, 5.5
_SINGLE_FRAME = -18.0
_FRAMES_FOR_A_NOTE = 230


class Music(NamedTuple):
    q: Tensor  # [tracks, frames, features]
    k: Tensor
    diag: Tensor
    notes: Intervals


def music(tracks: int, frames: int) -> Music:
    generator = torch.Generator().manual_seed(0)
    q = torch.randn(tracks, frames, _FEATURES, generator=generator)
    k = torch.randn(tracks, frames, _FEATURES, generator=generator)
    diag = _SINGLE_FRAME + torch.randn(tracks, frames, generator=generator)
    scale = _FEATURES**0.5
    q[..., 0] = scale**0.5
    k[..., 0] = _SILENCE * scale**0.5

    notes: list[list[tuple[int, int]]] = [[] for _ in range(tracks)]
    room = min(_FRAMES_FOR_A_NOTE, frames)
    q[..., 1 : 1 + frames // room] = 0
    k[..., 1 : 1 + frames // room] = 0
    for track in range(tracks):
        for number in range(frames // room):
            onset = number * room + int(torch.randint(room // 2, (), generator=generator))
            length = int(torch.randint(2, room // 3, (), generator=generator))
            # The note's ends get a feature of their own.
            feature = 1 + number
            q[track, onset, feature] = scale
            for offset, score in enumerate(_NOTE_ENDS, onset + length):
                so_far = q[track, onset] @ k[track, offset]
                k[track, offset, feature] = score / (offset - onset) - so_far / scale
            notes[track].append((onset, onset + length))
    return Music(q, k, diag, Intervals.from_lists(notes))


def labelled_frames(items: int, frames: int, durations: int, labels: int) -> list[Tensor]:
    """Unit normal emissions, transitions and durations."""
    generator = torch.Generator().manual_seed(0)
    shapes = (items, frames, labels), (labels, labels), (durations, labels)
    return [torch.randn(shape, generator=generator) for shape in shapes]
