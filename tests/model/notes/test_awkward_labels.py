"""MIDI as its specification allows and as programs write it, and other tools' note lists."""

import pickle
import struct

import pytest

from semicrf_model import Event, Performance
from semicrf_model.notes.events import extend_by_pedal

END = "00ff2f00"
NOTE = "00903c40 603c00"  # pitch 60 for a beat, with running status


def chunk(name, content):
    data = bytes.fromhex(content) if isinstance(content, str) else content
    return name + struct.pack(">I", len(data)) + data


def midi(*tracks, kind=1, between=b""):
    header = chunk(b"MThd", struct.pack(">HHH", kind, len(tracks), 96))
    return header + between + b"".join(chunk(b"MTrk", track + END) for track in tracks)


@pytest.fixture
def read(tmp_path):
    def run(content, name="labels"):
        (tmp_path / name).write_bytes(content)
        return Performance.read(tmp_path / name)

    return run


def spans(events):
    return [(event.pitch, event.onset, event.offset) for event in events]


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(midi("00ff59020800" + NOTE), id="eight sharps"),
        pytest.param(midi("00ff580104 00ff5100 00ff5103000000 00ff6a01ff" + NOTE), id="odd metas"),
        pytest.param(midi("00ff0302fc81" + NOTE), id="a Latin-1 name"),
        pytest.param(midi("00903c40 00f0037d01f7 00f70180 00ff0100 603c00"), id="running on"),
        pytest.param(midi("00f8 00f20101" + NOTE), id="system messages"),
        pytest.param(midi(NOTE, between=chunk(b"XFIH", b"MTrk")), id="a foreign chunk"),
        pytest.param(midi(NOTE) + bytes(77), id="padding"),
        pytest.param(midi(NOTE).replace(b"MTrk\0\0\0\x0b", b"MTrk\0\0\1\0"), id="a wrong size"),
        pytest.param(midi()[:10] + b"\0\1\0\x60" + chunk(b"MTrk", NOTE), id="no End of Track"),
        pytest.param(b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + midi(NOTE), id="RIFF"),
        pytest.param(bytes(128) + midi(NOTE), id="MacBinary"),
        pytest.param(midi(NOTE, kind=2), id="type 2"),
        pytest.param(midi("00903c40 7f803e00", "60803c00"), id="released in another track"),
        *(
            pytest.param(midi(f"00903c40 60b0{n:02x}00 60803c00"), id=f"controller {n}")
            for n in (120, 123, 124, 125, 126, 127)
        ),
    ],
)
def test_one_note(read, caplog, content):
    assert read(content).events == [Event(0, 0.5, 60, 64)]
    assert not caplog.messages


def test_the_pieces_of_type_2_follow_each_other_at_their_own_tempos(read):
    performance = read(midi("00ff51030f4240" + NOTE, NOTE, kind=2))
    assert spans(performance.notes) == [(60, 0, 1), (60, 1, 1.5)]


def test_channel_mode_messages_reach_their_own_channel(read):
    performance = read(midi("00b0407f 00903c40 00913040 60b07900 007b00 60813000"))
    assert spans(performance.events) == [(-64, 0, 0.5), (60, 0, 0.5), (48, 0, 1)]


def test_a_pedal_holds_its_own_channel(read, tmp_path):
    performance = read(midi("00b0407f 00903c40 00913040 60803c00 00813000 60b04000"))
    for copy in performance, pickle.loads(pickle.dumps(performance)).filter(min_velocity=1):
        assert spans(copy.sounding().notes) == [(48, 0, 0.5), (60, 0, 1)]
    performance.write(tmp_path / "a.json")
    assert Performance.read(tmp_path / "a.json") == performance
    assert sorted(performance.notes) == [Event(0, 0.5, 48, 64), Event(0, 0.5, 60, 64)]


def test_all_sound_off_ends_what_the_pedal_holds(read):
    performance = read(midi("00b0407f 00903c40 30803c00 30b07800 604000"))
    assert spans(performance.sounding().events) == [(60, 0, 0.5), (-64, 0, 1)]


def test_a_file_of_drums_alone_gives_their_hits(read):
    assert read(midi("00993c40 603c00")).events == [Event(0, 0, 60, 64, label="Hi Bongo")]


def test_a_file_cut_short_is_refused(read):
    with pytest.raises(ValueError, match="ends too early"):
        read(midi(NOTE + NOTE)[:-7])


@pytest.mark.parametrize(
    "text",
    [
        "start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n0.5,1,60,80,1,1,0\n1,1.5,69,70\n",
        "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
        "22050,44100,1,60,1.0,1.0,Dotted Quarter\n44100,66150,1,69,2.0,1.0,Quarter\n",
        "0.5\t1.0\t261.63\n1.0\t1.5\t440\n",
        "0.5 1.0 258.1\n1.0 1.5 446\n",
        "onset,offset,frequency (Hz)\n0.5,1,261.6\n1,1.5,440\n",
        "start_time,end_time,note\n0.5,1,60\n1,1.5,69\n",
    ],
)
def test_foreign_note_lists(read, text):
    assert spans(read(text.encode()).events) == [(60, 0.5, 1), (69, 1, 1.5)]


def test_the_sostenuto_pedal_holds_the_keys_that_were_down(read):
    # 60 is down when the pedal is pressed, and is struck again. 62 comes later.
    track = "00903c40 30b0427f 30903c00 003e40 603e00 003c40 603c00 60b04200"
    performance = read(midi(track))
    assert spans(performance.events) == [(60, 0, 0.5), (62, 0.5, 1), (60, 1, 1.5)]
    for copy in performance, pickle.loads(pickle.dumps(performance)):
        assert spans(copy.sounding().events) == [(60, 0, 1), (62, 0.5, 1), (60, 1, 2)]
    assert extend_by_pedal(performance.events) == performance.events  # the paper's rule


MUSICNET = "start_time{0}end_time{0}instrument{0}note{0}start_beat\n"


@pytest.mark.parametrize(
    ("text", "onset", "offset"),
    [
        (MUSICNET.format(",") + '"22,050","44,100",1,60,0.5', 0.5, 1),
        (MUSICNET.format(",") + '441,"2,205,000",1,60,0.5', 0.01, 50),
        (MUSICNET.format(";") + "22.050;44.100;1;60;0,5", 0.5, 1),
        (MUSICNET.format("\t") + "22\xa0050\t44\xa0100\t1\t60\t0,5", 0.5, 1),
        (MUSICNET.format(";") + "22'050;44'100;1;60;0.5", 0.5, 1),
        ('onset,offset,pitch\n999.5,"1,000.25",60', 999.5, 1000.25),
        ("onset;offset;pitch\n999,5;1.000,25;60", 999.5, 1000.25),
        ("onset;offset;pitch\n22,050;44,100;60", 22.05, 44.1),
        ("onset,offset,pitch\n22.050,44.100,60", 22.05, 44.1),
        ("onset\toffset\tpitch\n1,250\t1,750\t60", 1.25, 1.75),
        ('onset,offset,pitch\n"0,250","1,750",60', 0.25, 1.75),
    ],
)
def test_thousands_separators_and_decimal_marks(read, text, onset, offset):
    assert spans(read(text.encode()).notes) == [(60, onset, offset)]


@pytest.mark.parametrize(
    "text",
    [
        'onset,offset,pitch\n"22,050","23,100",60',
        "onset\toffset\tpitch\n22,050\t44,100\t60",
        "onset;offset;pitch\n22.050;44.100;60",
        "onset\toffset\tpitch\n200\t700\t60\n1,200\t1,700\t60\n2,200\t2,700\t60",
    ],
)
def test_a_mark_that_could_be_either_is_refused(read, text):
    with pytest.raises(ValueError, match=r"line \d: onset is .* could mean [\d.]+ or \d+"):
        read(text.encode())
