"""Labels of other events than a piano's, as their fields keep them."""

import json
import pickle

import mido
import pytest

from semicrf_model import Event, Performance
from semicrf_model.notes.event_sets import named_tracks, tracks_of_labels
from semicrf_model.notes.events import ChannelNote
from semicrf_model.notes.performance import read_events

NAMED = [
    Event(0.5, 0.5, 36, 100, label="KD"),
    Event(0.52, 0.52, 36, 90, label="KD"),
    Event(1.0, 1.75, 50, 80, label='Hund, "laut" \N{DOG}'),
    Event(1.25, 1.5, 50, 70),
]


def read(tmp_path, text, name="a.txt"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    notes = Performance.read(tmp_path / name).notes
    return [(note.onset, round(note.offset, 6), note.track) for note in notes]


@pytest.mark.parametrize(
    "text",
    [
        "0.500000 \t KD \n1.500000 \t open hat \n",
        "0.5 KD\n1.5 open hat",
        "0,5 KD\n1,5 open hat",
        "0,5;KD\n1,5;open hat",
        '0.5,KD\r\n1.5,"open hat"\r\n',
        "time,label\n0.5,KD\n1.5,open hat",
        "0.5\t0.5\tKD\n\\\t100.0\t200.0\n1.5\t1.5\topen hat",
    ],
)
def test_a_time_and_a_name(text, tmp_path):
    assert read(tmp_path, text) == [(0.5, 0.5, "KD"), (1.5, 1.5, "open hat")]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\t1.5\tdog bark\n1.0\t2.0\tcar",
        "0.5 1.5 dog bark\n1 2 car",
        "filename\tonset\toffset\tevent_label\na.wav\t0.5\t1.5\tdog bark\na.wav\t1\t2\tcar",
        "name;start;duration\ndog bark;0,5;1\ncar;1;1",
    ],
)
def test_two_times_and_a_name(text, tmp_path):
    assert read(tmp_path, text) == [(0.5, 1.5, "dog bark"), (1.0, 2.0, "car")]


@pytest.mark.parametrize(
    "text",
    [
        "0.1,0.5,50.07\n0.6,0.9,56.91",
        "onset,offset,midi\n0.1,0.5,50.4\n0.6,0.9,56.6",
        "onset,duration,pitch\n0.1,0.4,50\n0.6,0.3,57",
        "0.1,148.2,0.4\n0.6,217.5,0.3",
    ],
)
def test_measured_pitches_and_durations(text, tmp_path):
    assert read(tmp_path, text) == [(0.1, 0.5, 50), (0.6, 0.9, 57)]


def test_a_header_says_that_low_numbers_are_hertz(tmp_path):
    assert read(tmp_path, "onset,offset,frequency\n0,1,55\n1,2,110") == [(0, 1, 33), (1, 2, 45)]


def test_hits_stay_unless_they_are_slips_among_notes(tmp_path):
    assert read(tmp_path, "0.5 36\n0.5 36\n1 38") == [(0.5, 0.5, 36), (1, 1, 38)]
    assert read(tmp_path, "0.5 0.5 36\n1 2 38") == [(1, 2, 38)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1,0.5,50.45\n0.6,0.9,56.55", "note numbers or hertz"),
        ("0.1,220.5\n0.2,221.5", "pitch contour"),
        ("time,f0\n" + "".join(f"{n / 100},220\n" for n in range(20)), "pitch contour"),
        ("1.5,0.4,50\n2.5,0.3,57", "need a header"),
        ("0.5\t1.5\tdog\n1\t2\t", "line 2: expected a name"),
        ("0.5,1,#N/A\n1,2,60\n2,3,62", "line 1: pitch is '#N/A'"),
        ("filename,onset,offset,event_label\na.wav,0,1,dog\nb.wav,0,1,dog", "labels 2 recordings"),
        ('{"annotations": [{"namespace": "beat", "data": []}]}', "it has beat"),
        ('{"annotations": [{"namespace": "note_midi", "data": [3]}]}', r"data\[0\]: expected"),
    ],
)
def test_what_is_unclear_is_refused_with_the_cause(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("namespace", "value", "track"),
    [("note_midi", 50.4, 50), ("note_hz", 55, 33), ("tag_open", "dog", "dog")],
)
@pytest.mark.parametrize("by_columns", [False, True])
def test_jams(namespace, value, track, by_columns, tmp_path):
    row = {"time": 0.5, "duration": 1.0, "value": value, "confidence": None}
    data = {key: [x] for key, x in row.items()} if by_columns else [row]
    annotations = [{"namespace": "chord", "data": [row]}, {"namespace": namespace, "data": data}]
    assert read(tmp_path, json.dumps({"annotations": annotations}), "a.jams") == [(0.5, 1.5, track)]


def test_drums_in_midi(tmp_path):
    drums = [mido.Message("note_on", channel=9, note=key, time=480) for key in (38, 22)]
    mido.MidiFile(tracks=[mido.MidiTrack(drums)]).save(tmp_path / "a.mid")
    hits = Performance.read(tmp_path / "a.mid").notes
    assert [(x.onset, x.offset, x.label) for x in hits] == [
        (0.5, 0.5, "Acoustic Snare"),
        (1.0, 1.0, "Drum 22"),
    ]
    piano = [mido.Message("note_on", note=60), mido.Message("note_off", note=60, time=9)]
    mido.MidiFile(tracks=[mido.MidiTrack(drums + piano)]).save(tmp_path / "a.mid")
    assert [x.track for x in Performance.read(tmp_path / "a.mid").notes] == [60]
    assert len(read_events(tmp_path / "a.mid", with_drums=True)) == 3


@pytest.mark.parametrize("suffix", [".mid", ".csv", ".json"])
def test_names_and_hits_survive_every_format(suffix, tmp_path):
    Performance(NAMED, []).write(tmp_path / f"a{suffix}")
    notes = Performance.read(tmp_path / f"a{suffix}").notes
    assert [(x.label, x.pitch, x.velocity) for x in notes] == [
        (x.label, x.pitch, x.velocity) for x in NAMED
    ]
    times = [time for x in NAMED for time in (x.onset, x.offset)]
    assert [time for x in notes for time in (x.onset, x.offset)] == pytest.approx(times, abs=1e-3)


def test_other_programs_find_short_notes_on_the_drums_channel(tmp_path):
    performance = Performance(NAMED, [])
    performance.write(tmp_path / "a.mid")
    strikes = [x for x in mido.MidiFile(tmp_path / "a.mid") if x.type == "note_on"]
    assert [x.channel for x in strikes] == [9, 9, 0, 0]
    (kick,) = (x for x in performance.to_pretty_midi().instruments if x.is_drum)
    assert [note.end for note in kick.notes] == pytest.approx([0.52, 0.57])


def test_only_files_with_names_or_hits_have_the_new_version_and_column(tmp_path):
    for notes, version in (NAMED, 2), (NAMED[-1:], 1):
        for suffix in ".json", ".csv":
            Performance(notes, []).write(tmp_path / f"a{suffix}")
            assert ("label" in (tmp_path / f"a{suffix}").read_text("utf-8")) == (version == 2)
        assert json.loads((tmp_path / "a.json").read_bytes())["version"] == version


def test_an_event_that_was_pickled_without_a_label():
    note = ChannelNote.__new__(ChannelNote)
    note.__setstate__([0.0, 1.0, 60, 80, None, (NAMED[-1],)])
    assert (note.label, note.presses) == (None, (NAMED[-1],))
    assert pickle.loads(pickle.dumps(NAMED)) == NAMED


def test_each_name_and_pitch_gets_a_track_with_a_pitch_of_its_own():
    tracks = tracks_of_labels([*NAMED, Event(0, 1, 36, 0), Event(0, 1, -64, 0)])
    assert [(track.key, track.onset_only) for track in tracks] == [
        *((pitch, False) for pitch in (-64, 36, 50)),
        (NAMED[2].label, False),
        ("KD", True),
    ]
    assert len({track.pitch for track in tracks}) == 5


@pytest.mark.parametrize("tracks", ["guitar", "60-50", "0-128", [str(n) + "x" for n in range(129)]])
def test_impossible_event_sets_are_refused(tracks):
    with pytest.raises(ValueError, match=r"range of pitches|at most 128"):
        named_tracks(tracks)
