"""Events, and the files that hold them."""

import mido
import numpy as np
import pretty_midi
import pytest

from semicrf_model import Event, Performance
from semicrf_model.host.files import atomic_write
from tests.model.agreement import agreement

PLAYED = Performance.from_events(
    [
        Event(0.5, 1.0, 60, 80, 0.9),
        Event(1.0, 1.25, 60, 30, 0.2),
        Event(1.5, 1.53, 64, 50, 0.99),
        Event(0.75, 3.0, -64, 127, 1.0),
        Event(2.0, 2.5, -67, 127, 0.5),
    ]
)


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_text_formats_round_trip(tmp_path, suffix):
    PLAYED.write(tmp_path / f"a{suffix}")
    assert Performance.read(tmp_path / f"a{suffix}") == PLAYED


@pytest.mark.parametrize("tempo", [4, 72.5, 120, 1000])
def test_the_tempo_moves_no_note(tmp_path, tempo):
    PLAYED.write(tmp_path / "a.mid", tempo=tempo)
    assert agreement(Performance.read(tmp_path / "a.mid").events, PLAYED.events, 3e-4, 0) == 1
    other = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid"))
    assert other.get_tempo_changes()[1] == pytest.approx([tempo], rel=1e-5)
    assert [n.start for n in other.instruments[0].notes] == pytest.approx([0.5, 1, 1.5], abs=3e-4)


def test_tiny_touching_and_silent_events_survive_midi(tmp_path):
    tiny = [Event(1 + n * 1e-8, 1 + (n + 1) * 1e-8, 60, 0) for n in range(3)]
    Performance.from_events([*tiny, Event(0, 1, -64, 20), Event(1, 2, -64, 0)]).write(
        tmp_path / "a.mid"
    )
    (piano,) = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments
    assert [(note.velocity, 0 < note.duration < 1e-3) for note in piano.notes] == [(1, True)] * 3
    assert [change.value for change in piano.control_changes] == [127, 0, 127, 0]


def test_tracks_merge_under_tempo_changes_without_drums(tmp_path):
    def note(pitch, channel, wait, length):
        on = mido.Message("note_on", note=pitch, channel=channel, velocity=70, time=wait)
        return [on, on.copy(velocity=0, time=length)]

    pedal = mido.Message("control_change", control=64, value=64, time=100)
    tracks = [
        [mido.MetaMessage("set_tempo", tempo=1_000_000, time=200)],
        note(60, 0, 100, 200) + note(62, 0, 20_000_000, 100),
        [pedal, *note(36, 9, 0, 50), *note(60, 1, 50, 50)],
    ]
    mido.MidiFile(ticks_per_beat=100, tracks=list(map(mido.MidiTrack, tracks))).save(
        tmp_path / "a.mid"
    )
    read = Performance.read(tmp_path / "a.mid")
    assert [(e.onset, e.offset, e.pitch) for e in read.notes] == [
        (0.5, 1, 60),
        (1, 1.5, 60),
        (200_002, 200_003, 62),
    ]
    assert read.pedals == [Event(0.5, 200_003, -64, 127)]


def test_shared_midi_files_read_as_they_play(data):
    paths = sorted((data / "midi").glob("*.mid"))
    assert len(paths) == 5
    for path in paths:
        time, strikes = 0, set()
        for message in mido.MidiFile(path):
            time += message.time
            if message.type == "note_on" and message.velocity and message.channel != 9:
                strikes.add((message.note, round(time, 9)))
        found = sorted((note.pitch, note.onset) for note in Performance.read(path).notes)
        np.testing.assert_allclose(found, sorted(strikes), atol=1e-6, err_msg=path.name)


def test_a_key_struck_again_under_the_pedal_ends_the_earlier_note():
    assert [note.offset for note in PLAYED.sounding().notes] == [1.0, 3.0, 3.0]
    at_the_edge = Performance.from_events([Event(0, 1, 60, 9), Event(1, 2, -64, 127)])
    assert at_the_edge.sounding() == at_the_edge


@pytest.mark.parametrize(
    ("limit", "kept"),
    [
        ({"min_confidence": 0.5}, [80, 50]),
        ({"min_duration": 0.05}, [80, 30]),
        ({"min_velocity": 51}, [80]),
    ],
)
def test_filters(limit, kept):
    filtered = PLAYED.filter(**limit)
    assert ([note.velocity for note in filtered.notes], filtered.pedals) == (kept, PLAYED.pedals)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "# onset,offset,note,velocity\n0.5\t1.25\t60.000000\t80.000000\n",
        "Onset;Offset;Pitch;Velocity\r\n;;;\r\n0,5;1,25;60;80\r\n\r\n",
        'A title\n\n"velocity", "pitch", "onset", "offset"\n"80", "60", "0.5", "1.25"',
        "0.5 1.25  60 80\r",
    ],
)
def test_note_lists_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert Performance.read(tmp_path / "a.txt").events == [Event(0.5, 1.25, 60, 80)]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "OnsetTime\tOffsetTime\tMidiPitch\n1\t2\t60\n2\tx\t60", "line 3: offset is 'x'"),
        ("a.txt", "2\t1\t60", "line 1: expected 0 <= onset <= offset"),
        ("a.txt", "1\t2\t60.5", "pitches such as 60.5"),
        ("a.txt", "1 2 60\n2 3 62\n3 4 640", "line 3: pitch is 640"),
        ("a.csv", "start,end,note\n500,1000,60", "look like samples, ticks or milliseconds"),
        ("a.csv", "onset,offset,pitch\n0,5,1,25,60", "5 values for 3 columns"),
        ("a.csv", "onset,offset,pitch\n#N/A,2,60", "line 2: onset is '#N/A'"),
        ("a.csv", "", "is empty"),
        ("a.txt", "Dear reader", "no header with the columns onset, pitch or"),
        ("a.mid", "MThd", "not a readable MIDI file"),
        ("a.json", '{"version": 3, "notes": [], "pedals": []}', "format version 3"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        Performance.read(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with atomic_write(tmp_path / "a.mid") as file:
            file.write(b"new")
            raise KeyboardInterrupt

    (tmp_path / "a.mid").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("minutes", [45, 90, 360])
@pytest.mark.parametrize("tempo", [4, 100, 119, 120, 1000])
def test_a_long_file_has_few_enough_ticks_for_pretty_midi(tmp_path, minutes, tempo):
    times = np.linspace(0.123, 60 * minutes - 0.5, 40)
    Performance.from_events(Event(t, t + 0.5, 60, 64) for t in times).write(
        tmp_path / "a.mid", tempo=tempo
    )
    (track,) = mido.MidiFile(tmp_path / "a.mid").tracks
    assert sum(message.time for message in track) + 1 <= pretty_midi.pretty_midi.MAX_TICK
    found = [note.onset for note in Performance.read(tmp_path / "a.mid").notes]
    assert found == pytest.approx(times, abs=0.0013)
    if tempo == 119:  # opening one takes 80 MB
        (piano,) = pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")).instruments
        assert [note.start for note in piano.notes] == pytest.approx(times, abs=0.0013)


def test_to_and_from_pretty_midi(tmp_path):
    notes = [Event(0.1234567, 0.5, 60, 64), Event(0.5, 1.0, 60, 1), Event(0.2, 3.0, 21, 127)]
    pedals = [Event(0.3, 0.9, -64, 127), Event(0.9, 2.0, -64, 127), Event(0.0, 1.5, -67, 127)]
    played = Performance.from_events(notes + pedals)
    midi = played.to_pretty_midi(tempo=90)
    assert Performance.from_pretty_midi(midi) == played
    assert midi.get_tempo_changes()[1] == pytest.approx([90])
    midi.write(str(tmp_path / "a.mid"))
    opened = Performance.from_pretty_midi(pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")))
    assert agreement(opened.events, Performance.read(tmp_path / "a.mid").events, 1e-6, 0) == 1
    assert agreement(opened.events, played.events, 1e-3, 0) == 1
    assert Performance.from_pretty_midi(Performance([], []).to_pretty_midi()).events == []
    with pytest.raises(TypeError, match=r"must be a pretty_midi\.PrettyMIDI, not str"):
        Performance.from_pretty_midi("a.mid")


def test_each_instrument_of_pretty_midi_has_its_own_pedal_and_drums_are_left_out():
    midi = Performance([Event(0, 0.5, 60, 64)], [Event(0.1, 2, -64, 127)]).to_pretty_midi()
    for pitch, is_drum in (48, False), (36, True):
        midi.instruments.append(pretty_midi.Instrument(0, is_drum))
        midi.instruments[-1].notes.append(pretty_midi.Note(64, pitch, 0, 0.5))
    sounding = Performance.from_pretty_midi(midi).sounding().notes
    assert {note.pitch: note.offset for note in sounding} == {60: 2, 48: 0.5}


@pytest.mark.parametrize("tempo", [4, 120, 1000])
def test_tiny_events_survive_pretty_midi(tmp_path, tempo):
    tiny = [Event(1 + n * 1e-8, 1 + (n + 1) * 1e-8, 60, 80) for n in range(2)]
    played = Performance.from_events([*tiny, Event(9, 9.5, 60, 80), Event(2, 2.0001, -64, 127)])
    played.to_pretty_midi(tempo=tempo).write(str(tmp_path / "a.mid"))
    found = Performance.read(tmp_path / "a.mid").events
    assert [event.pitch for event in found] == [60, 60, -64, 60]
    assert [e.offset - e.onset for e in found] == pytest.approx([0, 0, 0, 0.5], abs=2e-3)
