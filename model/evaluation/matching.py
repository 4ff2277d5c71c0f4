"""mir_eval's note matching, in little memory.

mir_eval compares every note with every other. Notes can only match at one pitch and within the
onset tolerance, so it is given groups between which no match is possible.
"""

from __future__ import annotations

from collections.abc import Iterator

import mir_eval
import numpy as np
from numpy.typing import NDArray

Table = NDArray[np.float64]  # rows of (onset, offset, pitch, velocity, confidence or NaN)
Indices = NDArray[np.int64]

_GROUP = 400  # notes of both sides that are worth one call
MAX_PAIRS = 8_000_000  # in one group; mir_eval needs about 30 bytes for each
_VELOCITY_TOLERANCE = 0.1


def _groups(reference: Table, estimate: Table, tolerance: float) -> Iterator[Indices]:
    """Rows of both tables, the estimate's counted on after the reference's."""
    both = np.concatenate([reference, estimate])
    order = np.lexsort((both[:, 0], both[:, 2]))
    # mir_eval rounds differences to a tenth of a millisecond before it compares them.
    apart = (np.diff(both[order, 2]) != 0) | (np.diff(both[order, 0]) > tolerance + 1e-3)
    begin = 0
    for end in [*(np.flatnonzero(apart) + 1), len(order)]:
        if end - begin >= _GROUP or end == len(order):
            yield np.sort(order[begin:end])
            begin = end


def _with_length(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """mir_eval refuses a hit, which has none."""
    is_hit = times[:, 0] == times[:, 1]
    return times + is_hit[:, None] * np.array([0, 1e-6])


def match(
    reference: Table,
    estimate: Table,
    tolerance: float,
    with_offsets: bool,
    offset_tolerance: float = 0.05,
) -> Indices:
    """Rows of (reference, estimate), as `mir_eval.transcription.match_notes` pairs them."""
    pairs = [np.zeros((0, 2), np.int64)]
    for rows in _groups(reference, estimate, tolerance):
        ours = rows[rows < len(reference)]
        theirs = rows[rows >= len(reference)] - len(reference)
        if len(ours) * len(theirs) > MAX_PAIRS:
            raise ValueError(
                f"{len(rows)} notes of one pitch follow each other within the onset tolerance of "
                f"{tolerance} s; that is more than {MAX_PAIRS} pairs to compare"
            )
        if len(ours) and len(theirs):
            found = mir_eval.transcription.match_notes(
                _with_length(reference[ours, :2]),
                mir_eval.util.midi_to_hz(reference[ours, 2]),
                _with_length(estimate[theirs, :2]),
                mir_eval.util.midi_to_hz(estimate[theirs, 2]),
                onset_tolerance=tolerance,
                offset_ratio=0.2 if with_offsets else None,
                offset_min_tolerance=offset_tolerance,
            )
            left, right = np.array(found, np.int64).reshape(-1, 2).T
            pairs.append(np.stack([ours[left], theirs[right]], 1))
    return np.concatenate(pairs)


def with_right_velocity(reference: Table, estimate: Table, pairs: Indices) -> Indices:
    """The pairs that `mir_eval.transcription_velocity` keeps.

    It maps the reference's velocities to 0..1 and fits the estimate's to them over the whole
    piece, which is why this step cannot be left to it group by group.
    """
    if not len(pairs):
        return pairs
    velocity = reference[:, 3]
    wanted = ((velocity - velocity.min()) / max(1, np.ptp(velocity)))[pairs[:, 0]]
    design = np.stack([estimate[pairs[:, 1], 3], np.ones(len(pairs))], 1)
    slope, intercept = np.linalg.lstsq(design, wanted, rcond=None)[0]
    return pairs[np.abs(slope * design[:, 0] + intercept - wanted) < _VELOCITY_TOLERANCE]


def mean_overlap(reference: Table, estimate: Table, pairs: Indices) -> float:
    """mir_eval's average overlap ratio: the time that a pair shares, over the time it spans."""
    times = np.stack([reference[pairs[:, 0], :2], estimate[pairs[:, 1], :2]])
    (first, early) = times.min(0).T
    (late, last) = times.max(0).T
    has_length = (times[0, :, 1] > times[0, :, 0]) & (last > first)
    ratios = (early - late)[has_length] / (last - first)[has_length]
    return float(ratios.mean()) if len(ratios) else 0.0
