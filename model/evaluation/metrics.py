"""The paper's metrics for one recording, and their mean over many."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mir_eval
import numpy as np
import scipy.stats
from numpy.typing import NDArray

from ..notes.events import SOFT, SUSTAIN, Event, cut_to, extend_by_pedal, in_order
from .matching import Indices, Table, match, mean_overlap, with_right_velocity

KINDS = "note", "sustain", "soft"
METRICS = "activation", "onset", "onset_offset", "onset_offset_velocity", "onset_velocity"
WIDE_WINDOW = 0.8  # seconds, within which notes are matched to measure their deviation
_FIRST_NAME = 128


class Score(NamedTuple):
    precision: float
    recall: float
    f1: float

    @classmethod
    def of(cls, right: float, estimated: float, true: float) -> Score:
        precision, recall = (float(right / n) if n else 0.0 for n in (estimated, true))
        return cls(precision, recall, mir_eval.util.f_measure(precision, recall))


Scores = dict[tuple[str, str], Score]  # by (kind, metric)
Overlaps = dict[tuple[str, str], float]  # likewise: the mean overlap ratio of the matched events


@dataclass(frozen=True)
class Options:
    """Times are in seconds."""

    extend_reference: bool = True
    extend_estimate: bool = False
    pedal_delay: float = 0.0  # of the reference's sustain pedal, when it extends notes
    onset_tolerance: float = 0.05
    align: bool = False
    dither: float = 0.0
    deviations: bool = True  # whether to list them
    per_track: bool = False  # tracks with names are scored one by one in any case


class Result(NamedTuple):
    scores: Scores
    deviations: NDArray[np.float64]  # rows of (pitch, onset, offset): estimate minus reference
    shift: float  # what the alignment took off the estimate's times
    auroc: float | None  # of the notes' confidence; None without it, or without a wrong note
    overlaps: Overlaps
    tracks: Scores  # with a track's name or pitch in the place of the kind


def _numbers(events: Iterable[Event]) -> dict[str | int, int]:
    """The pitch under which each track is matched. Those of names lie above all others."""
    tracks = {event.track for event in events}
    names = sorted(track for track in tracks if isinstance(track, str))
    pitches = sorted(track for track in tracks if not isinstance(track, str))
    numbers: dict[str | int, int] = {pitch: pitch for pitch in pitches}
    return numbers | {name: _FIRST_NAME + place for place, name in enumerate(names)}


def _table(events: Iterable[Event], numbers: Mapping[str | int, int]) -> Table:
    rows = [(e.onset, e.offset, numbers[e.track], e.velocity, e.confidence) for e in events]
    return np.array(rows, np.float64).reshape(-1, 5)


def _of_kind(table: Table, kind: str) -> Table:
    pitch = table[:, 2]
    return table[{"note": pitch >= 0, "sustain": pitch == SUSTAIN, "soft": pitch == SOFT}[kind]]


def _activation(reference: Table, estimate: Table) -> Score:
    """Frame-level scores with frames of no length: how long both are on, per pitch."""
    both = np.concatenate([reference, estimate])
    times = both[:, :2].ravel()
    steps = np.tile([1, -1], len(both))
    order = np.lexsort((times, both[:, 2].repeat(2)))
    is_reference = np.arange(len(times)) < 2 * len(reference)
    true, estimated = (
        (steps * side)[order].cumsum()[:-1] > 0 for side in (is_reference, ~is_reference)
    )
    lengths = np.diff(times[order])
    return Score.of(lengths[true & estimated].sum(), lengths[estimated].sum(), lengths[true].sum())


def _deviations(reference: Table, estimate: Table) -> NDArray[np.float64]:
    """Transkun's matching: both ends within the wide window, or the offset within 20%."""
    reference = _of_kind(reference, "note")
    estimate = _of_kind(estimate, "note")
    ours, theirs = match(reference, estimate, WIDE_WINDOW, True, WIDE_WINDOW).T
    return np.column_stack([reference[ours, 2], estimate[theirs, :2] - reference[ours, :2]])


def _auroc(confidence: NDArray[np.float64], hits: Indices) -> float | None:
    """The chance that a note with a right onset has more confidence than one without."""
    right = confidence[hits]
    wrong = np.delete(confidence, hits)
    if not len(right) or not len(wrong) or np.isnan(confidence).any():
        return None
    test = scipy.stats.mannwhitneyu(right, wrong, method="asymptotic")
    return float(test.statistic / (len(right) * len(wrong)))


def _are_hits(table: Table) -> bool:
    return len(table) > 0 and bool((table[:, 0] == table[:, 1]).all())


def _scores(
    reference: Table, estimate: Table, kind: str, tolerance: float
) -> tuple[dict[str, Score], dict[str, Indices]]:
    """By metric, and the pairs behind them. Hits have no metric that needs a length."""
    scores = {}
    pairs = {"onset": match(reference, estimate, tolerance, with_offsets=False)}
    if not _are_hits(reference if len(reference) else estimate):
        scores["activation"] = _activation(reference, estimate)
        pairs["onset_offset"] = match(reference, estimate, tolerance, with_offsets=True)
    if kind == "note" and reference[:, 3].all():
        for name in reversed(list(pairs)):
            pairs[f"{name}_velocity"] = with_right_velocity(reference, estimate, pairs[name])
    for name, found in pairs.items():
        scores[name] = Score.of(len(found), len(estimate), len(reference))
    return scores, pairs


def _by_track(
    reference: Table, estimate: Table, numbers: Mapping[str | int, int], tolerance: float
) -> Scores:
    scores: Scores = {}
    for track, number in numbers.items():
        ours, theirs = (table[table[:, 2] == number] for table in (reference, estimate))
        if number >= 0 and len(ours) + len(theirs):
            own, _ = _scores(ours, theirs, "track", tolerance)
            scores |= {(str(track), metric): score for metric, score in own.items()}
    return scores


def evaluate(
    estimated: list[Event],
    true: list[Event],
    options: Options,
    latency: float = 0.0,
    seconds: float | None = None,
) -> Result:
    """Scores one recording. A pedal that the reference never uses gets no scores.

    `latency` is taken off the reference's times, and `seconds` cuts it to the audio's length.
    """
    if options.extend_reference:
        true = extend_by_pedal(true, options.pedal_delay)
    numbers = _numbers([*true, *estimated])
    reference = _table(true if seconds is None else cut_to(true, seconds + latency), numbers)
    estimate = _table(extend_by_pedal(estimated) if options.extend_estimate else estimated, numbers)
    for number in np.unique(reference[:, 2]):
        if _are_hits(reference[reference[:, 2] == number]):  # which MIDI holds as short notes
            is_hit = estimate[:, 2] == number
            estimate[is_hit, 1] = estimate[is_hit, 0]
    if latency:
        reference[:, :2] -= latency
    if options.dither:
        rng = np.random.default_rng(0)
        estimate[:, :2] += rng.uniform(-options.dither, options.dither, (len(estimate), 1))
    shift = 0.0
    tolerance = options.onset_tolerance
    if options.align and len(found := _deviations(reference, estimate)):
        shift = float(np.median(found[:, 1]))
        estimate[:, :2] -= shift
    scores: Scores = {}
    overlaps: Overlaps = {}
    auroc = None
    for kind in KINDS:
        ours = _of_kind(reference, kind)
        theirs = _of_kind(estimate, kind)
        if kind == "note" or len(ours):
            own, matches = _scores(ours, theirs, kind, tolerance)
            scores |= {(kind, metric): score for metric, score in own.items()}
            for metric, pairs in matches.items():
                overlaps[kind, metric] = mean_overlap(ours, theirs, pairs)
            if kind == "note":
                auroc = _auroc(theirs[:, 4], matches["onset"][:, 1])
    deviations = _deviations(reference, estimate) if options.deviations else np.zeros((0, 3))
    is_by_track = options.per_track or any(isinstance(track, str) for track in numbers)
    tracks = _by_track(reference, estimate, numbers, tolerance) if is_by_track else {}
    return Result(scores, deviations, shift, auroc, overlaps, tracks)


def f1_with_other_offsets(
    estimated: list[Event],
    true: list[Event],
    options: Options,
    latency: float,
    seconds: float | None,
) -> float | None:
    """The notes' F1 with offsets if the reference's pedal extension were the other way round.

    None if the pedal holds none of the reference's notes, so that both ways are the same.
    """
    if extend_by_pedal(true, options.pedal_delay) == in_order(true):
        return None
    other = replace(options, extend_reference=not options.extend_reference, deviations=False)
    return evaluate(estimated, true, other, latency, seconds).scores["note", "onset_offset"].f1


def _means(
    figures: Sequence[Mapping[tuple[str, str], Any]], kinds: Iterable[str] = KINDS
) -> dict[tuple[str, str], Any]:
    """Each figure's mean over the recordings that have it."""
    keys = [(kind, metric) for kind in kinds for metric in METRICS]
    found = {key: [own[key] for own in figures if key in own] for key in keys}
    return {key: np.mean(rows, 0).tolist() for key, rows in found.items() if rows}


def mean_scores(results: Iterable[Result]) -> Scores:
    return {key: Score(*mean) for key, mean in _means([r.scores for r in results]).items()}


def mean_track_scores(results: Iterable[Result]) -> Scores:
    figures = [result.tracks for result in results]
    names = {name for own in figures for name, _ in own}
    tracks = sorted(names, key=lambda name: name.zfill(3) if name.isdigit() else name)
    return {key: Score(*mean) for key, mean in _means(figures, tracks).items()}


def mean_overlaps(results: Iterable[Result]) -> Overlaps:
    return _means([result.overlaps for result in results])
