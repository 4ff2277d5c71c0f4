"""Warnings for figures that are low, or high, by a convention that the user did not choose."""

from __future__ import annotations

import logging
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from .metrics import Options, Result

_CLEAR_GAIN = (
    0.05  # of the F1 with offsets, by which the other convention shows to be the right one
)

log = logging.getLogger(__name__)


class Scored(NamedTuple):
    """One recording's result, with the evidence for the warnings."""

    result: Result
    other_f1: float | None  # see `f1_with_other_offsets`
    cut_estimates: int  # notes that overlapped the next one of their pitch
    cut_references: int
    unheard: int  # notes of the reference that begin after the end of its recording


def warn_of_conventions(
    scored: Mapping[str, Scored], options: Options, offsets: str | None
) -> None:
    """`offsets` is "release" or "sounding" where the weights that made the estimates are known."""
    _warn_of_pedal_extension(list(scored.values()), options, offsets)
    cut = "overlap a later note of their pitch, and were cut at its onset or dropped"
    unheard = "begin after the end of their recording, and count as missed; give --cut-to-audio"
    _warn_of_notes("estimates", {name: x.cut_estimates for name, x in scored.items()}, cut)
    _warn_of_notes("references", {name: x.cut_references for name, x in scored.items()}, cut)
    _warn_of_notes("references", {name: x.unheard for name, x in scored.items()}, unheard)


def _warn_of_pedal_extension(scored: list[Scored], options: Options, offsets: str | None) -> None:
    if all(one.other_f1 is None for one in scored):
        return
    scored = [one for one in scored if ("note", "onset_offset") in one.result.scores]
    own = [one.result.scores["note", "onset_offset"].f1 for one in scored]
    others = [f1 if x.other_f1 is None else x.other_f1 for x, f1 in zip(scored, own, strict=True)]
    f1 = statistics.fmean(own)
    other_f1 = statistics.fmean(others)
    if offsets is None:
        is_mismatch = other_f1 > f1 + _CLEAR_GAIN
    else:
        is_sounding = offsets == "sounding" or options.extend_estimate
        is_mismatch = is_sounding != options.extend_reference
    if not is_mismatch:
        return
    released = "when the key is released"
    held = "with the sustain pedal"
    log.warning(
        "The estimates' notes %s %s, but the references' end %s. %s --no-pedal-extension, "
        "the F1 with offsets is %.2f instead of %.2f",
        "end" if offsets else "seem to end",
        *((released, held, "With") if options.extend_reference else (held, released, "Without")),
        100 * other_f1,
        100 * f1,
    )


def _warn_of_notes(side: str, counts: Mapping[str, int], text: str) -> None:
    names = [name for name, count in counts.items() if count]
    if names:
        where = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
        log.warning("%d notes of the %s (%s) %s", sum(counts.values()), side, where, text)
