"""One segment's notes from the files of `semicrf export`, with onnxruntime and numpy alone.

python examples/onnx_notes.py network.onnx samples.npy

The array is [channels, samples], at the network's sample rate. It is cut or padded to a segment.
"""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime


def best_intervals(
    q: np.ndarray, k: np.ndarray, diag: np.ndarray, scaling: str
) -> list[tuple[int, int]]:
    """The Viterbi path of one track, as (onset, offset) in frames."""
    frames, features = q.shape
    lengths = np.abs(np.arange(frames)[:, None] - np.arange(frames))
    weights = {"linear": lengths, "sqrt": lengths**0.5, "none": 1}[scaling]
    scores = k @ q.T * weights / features**0.5  # [offset, onset]
    best = np.maximum(diag, 0).astype(np.float64)  # up to each frame, with its single-frame event
    onsets = np.full(frames, -1)  # of the interval that ends there, if any does
    for offset in range(1, frames):
        ending = best[:offset] + scores[offset, :offset]
        if ending.max() > best[offset - 1]:
            onsets[offset] = ending.argmax()
        best[offset] += max(ending.max(), best[offset - 1])

    intervals = []
    frame = frames - 1
    while frame >= 0:
        if diag[frame] > 0:
            intervals.append((frame, frame))
        if onsets[frame] >= 0:
            intervals.append((onsets[frame], frame))
        frame = onsets[frame] if onsets[frame] >= 0 else frame - 1
    return intervals[::-1]


def transcribe(path: Path, audio: np.ndarray) -> list[tuple[float, float, int | str, int]]:
    """Onset and offset in seconds, the pitch or the name, and the velocity."""
    network = onnxruntime.InferenceSession(path)
    attributes = onnxruntime.InferenceSession(path.with_suffix(".attributes.onnx"))
    facts = {key: json.loads(x) for key, x in network.get_modelmeta().custom_metadata_map.items()}
    samples = network.get_inputs()[0].shape[1]
    audio = np.pad(audio[:, :samples], ((0, 0), (0, max(samples - audio.shape[1], 0))))
    q, k, diag, rows = network.run(None, {"audio": audio.astype(np.float32)})

    intervals = [
        (track, *interval)
        for track in range(len(q))
        for interval in best_intervals(q[track], k[track], diag[track], facts["length_scaling"])
    ]
    if not intervals:
        return []
    table = np.array(intervals, np.int64)
    velocity, shift, present = attributes.run(None, {"rows": rows, "intervals": table})
    times = (table[:, 1:] + shift).clip(0) * facts["hop"] / facts["sample_rate"]

    notes = []
    ends = np.zeros(len(q))  # a shift must not take an onset before the track's last offset
    for row, (number, first_frame, _) in enumerate(intervals):
        onset = float(max(times[row, 0], ends[number]))
        ends[number] = max(times[row, 1], onset)
        if first_frame > 0 or present[row, 0]:  # or else it began before the segment
            track = facts["tracks"][number]
            offset = onset if track["onset_only"] else float(ends[number])
            name = track["label"] or track["pitch"]
            notes.append((onset, offset, name, max(int(velocity[row]), 1)))
    return sorted(notes, key=lambda note: note[0])


if __name__ == "__main__":
    for note in transcribe(Path(sys.argv[1]), np.load(sys.argv[2])):
        print(*note, sep="\t")
