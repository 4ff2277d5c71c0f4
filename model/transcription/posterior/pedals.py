"""Two rules for the pedal presses of `fast` and `best`, applied as the events stream by.

A press has to meet a note: in room noise alone, the network hears a pedal that is down. And a pedal
takes time to go up and down again, though one frame can hold both.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from ...notes.events import Event

# In seconds.
LEAST_LIFT = 0.03  # from a release to the next press
LONGEST_LEAD = 2.0  # by which a press may come before its first note
_SHORTEST_PRESS = 0.01


class PedalRules:
    def __init__(self) -> None:
        self._presses: list[Event] = []  # that wait for a later event
        self._notes: list[Event] = []  # that one of those, or a press to come, may meet

    def add(self, events: list[Event], open_onsets: Mapping[int, float], now: float) -> list[Event]:
        """The notes, and the presses that nothing to come can change.

        Args:
            events: those that have just ended, in order within each pitch.
            open_onsets: by pitch, the earliest onset that an event which still sounds may get.
            now: no other event to come starts before this. It is infinite at the end.
        """
        final = [event for event in events if event.pitch >= 0]
        self._notes += final
        self._presses += [event for event in events if event.pitch < 0]
        next_note = min([now, *(time for pitch, time in open_onsets.items() if pitch >= 0)])
        waiting = []
        for number, press in enumerate(self._presses):
            later = (other for other in self._presses[number + 1 :] if other.pitch == press.pitch)
            next_press = next((other.onset for other in later), open_onsets.get(press.pitch))
            release = min(press.offset, (now if next_press is None else next_press) - LEAST_LIFT)
            first_note = self._first_note(press.onset, release)
            may_be_pressed_again = next_press is None and release < press.offset
            may_meet_an_earlier_note = first_note > press.onset + LONGEST_LEAD and (
                next_note < min(first_note, release)
            )
            if may_be_pressed_again or may_meet_an_earlier_note:
                # The next press may be gone by the time that this one is settled.
                waiting.append(press if next_press is None else replace(press, offset=release))
                continue
            onset = max(press.onset, first_note - LONGEST_LEAD)
            if release - onset >= _SHORTEST_PRESS:
                final.append(replace(press, onset=onset, offset=release))
        self._presses = waiting
        open_presses = (time for pitch, time in open_onsets.items() if pitch < 0)
        earliest = min([now, *open_presses, *(press.onset for press in waiting)])
        self._notes = [note for note in self._notes if note.offset > earliest]
        return final

    def _first_note(self, start: float, stop: float) -> float:
        """The onset of the first note that sounds between these times, or infinity."""
        onsets = (note.onset for note in self._notes if note.offset > start and note.onset < stop)
        return min(onsets, default=math.inf)
