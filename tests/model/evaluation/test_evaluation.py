import io
import json
import tracemalloc
from dataclasses import replace

import mir_eval
import numpy as np
import pytest

from semicrf_model import Event, Performance
from semicrf_model.cli.main import main
from semicrf_model.datasets.corpus import read_corpus
from semicrf_model.evaluation.metrics import Options, evaluate
from semicrf_model.notes.events import cut_at_restrike


def performances(count, pitches=6, seed=0):
    """Crowded notes on a 10 ms grid, so that many differences lie exactly at the tolerance."""
    rng = np.random.default_rng(seed)
    onsets = 1 + rng.integers(0, count * 20 // pitches, count) / 100
    lengths, keys = rng.integers(2, 40, count) / 100, 21 + rng.integers(0, pitches, count)
    velocities = rng.integers(20, 110, count)
    shifts, errors = rng.integers(-7, 8, (2, count)) / 100, rng.integers(-15, 16, count)
    true = map(Event, onsets, onsets + lengths, keys, velocities)
    starts = onsets + shifts[0]
    estimated = map(Event, starts, starts + lengths + np.abs(shifts[1]), keys, velocities + errors)
    return list(estimated), list(true)


def mir_evals_scores(estimated, true):
    sides = [
        np.array([(e.onset, e.offset, e.pitch, e.velocity) for e in x]) for x in (true, estimated)
    ]
    parts = [(x[:, :2], mir_eval.util.midi_to_hz(x[:, 2]), x[:, 3]) for x in sides]
    plain = [*parts[0][:2], *parts[1][:2]]
    scores = mir_eval.transcription.precision_recall_f1_overlap
    with_velocity = mir_eval.transcription_velocity.precision_recall_f1_overlap
    return {
        "onset": scores(*plain, offset_ratio=None),
        "onset_offset": scores(*plain),
        "onset_offset_velocity": with_velocity(*parts[0], *parts[1]),
        "onset_velocity": with_velocity(*parts[0], *parts[1], offset_ratio=None),
    }


@pytest.mark.parametrize(
    ("count", "pitches"), [(1500, 1), (1500, 6), pytest.param(20_000, 88, marks=pytest.mark.slow)]
)
def test_the_numbers_are_mir_evals(count, pitches):
    estimated, true = performances(count, pitches)
    result = evaluate(estimated, true, Options(extend_reference=False, deviations=False))
    for metric, expected in mir_evals_scores(estimated, true).items():
        found = *result.scores["note", metric], result.overlaps["note", metric]
        assert found == pytest.approx(expected, abs=1e-12), metric


def test_20_000_notes_a_side_take_little_memory():
    estimated, true = performances(20_000, 88)
    tracemalloc.start()
    score = evaluate(estimated, true, Options(extend_reference=False)).scores["note", "onset"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < score.f1 < 0.9
    assert peak < 100e6


@pytest.mark.parametrize(
    ("key", "flags"), [("pedal_extended", []), ("key_release", ["--noPedalExtension"])]
)
def test_bach(data, semicrf, tmp_path, key, flags):
    files = data / "expected/bach.mid", data / "recordings/bach.mid"
    assert semicrf("evaluate", *files, "--json", tmp_path / "a.json", *flags)[0] == 0
    report = json.loads((tmp_path / "a.json").read_text())
    expected = json.loads((data / "expected/bach_metrics.json").read_text())[key]
    assert report["mean"].keys() == expected.keys()
    for kind, metrics in expected.items():
        for metric, figures in metrics.items():
            assert report["mean"][kind][metric] == pytest.approx(figures, abs=1e-4)
    assert report["files"] == {"bach.mid": report["mean"]}


def test_empty_and_one_note_sides():
    notes = [Event(0, 1, 60, 50), Event(1, 3, 62, 70)]
    for sides in ([], notes), (notes, []), ([], []):
        assert set(evaluate(*sides, Options()).scores.values()) == {(0, 0, 0)}
    scores = evaluate(notes[:1], notes, Options()).scores
    assert scores["note", "activation"] == pytest.approx((1, 1 / 3, 0.5))
    assert scores["note", "onset_offset_velocity"] == pytest.approx((1, 0.5, 2 / 3))


def test_auroc():
    true = [Event(n, n + 0.5, 60, 50) for n in range(3)]
    estimated = [
        replace(event, confidence=c) for event, c in zip(true, (0.9, 0.5, 0.2), strict=True)
    ]
    assert evaluate([*estimated, Event(9, 10, 60, 50, 0.5)], true, Options()).auroc == 0.5


@pytest.fixture
def report(semicrf, tmp_path):
    """Runs the command on an estimate that is 40 to 70 ms late and holds no note with the pedal."""
    true = [Event(n, n + 0.3, 60 + n, 30 + 9 * n) for n in range(1, 6)]
    late = [0.04, 0.04, 0.045, 0.07, 0.07]
    estimated = [
        replace(e, onset=e.onset + d, offset=e.offset + d) for e, d in zip(true, late, strict=True)
    ]
    pedal = Event(1.1, 1.9, -64, 127)
    Performance.from_events([*true, pedal]).write(tmp_path / "true/2004/a.midi")
    Performance.from_events(cut_at_restrike([*estimated, pedal])).write(tmp_path / "found/a.csv")

    def run(*flags):
        folders = tmp_path / "found", tmp_path / "true"
        status, output = semicrf("evaluate", *folders, "--outputJSON", tmp_path / "a.json", *flags)
        return json.loads((tmp_path / "a.json").read_text()) | {"status": status, "output": output}

    return run


@pytest.mark.parametrize(
    ("flags", "onsets", "offsets"),
    [
        ("", 0.6, 0.4),
        ("--no-pedal-extension", 0.6, 0.6),
        ("--applyPedalExtensionOnEstimated --nProcess 2", 0.6, 0.6),
        ("--pedalOffset 0.3", 0.6, 0.6),
        ("--onsetTolerance 0.1", 1, 0.4),
        ("--alignOnset", 1, 0.8),
        ("--dither 5", 0, 0),
    ],
)
def test_options(report, flags, onsets, offsets):
    note = report(*flags.split())["mean"]["note"]
    assert (note["onset"]["f1"], note["onset_offset"]["f1"]) == pytest.approx((onsets, offsets))


def test_latencies_deviations_and_their_plot(report, tmp_path):
    (tmp_path / "late.csv").write_text("name;latency\nA.mid;-0,05\n")
    found = report(
        "--latencies", tmp_path / "late.csv", "--computeDeviations", "--plot", tmp_path / "a.png"
    )
    onsets = [row[1] for row in found["deviations"]["a.csv"]]
    assert onsets == pytest.approx([-0.01, -0.01, -0.005, 0.02, 0.02])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_files_without_a_partner_and_bad_files_are_reported(report, tmp_path):
    for name in "found/lone.mid", "true/alone.mid", "found/bad.mid", "true/bad.mid":
        (tmp_path / name).write_text("no MIDI")
    found = report()
    assert (found["status"], list(found["files"]), list(found["failed"])) == (
        1,
        ["a.csv"],
        ["bad.mid"],
    )
    assert len(found["unpaired"]) == 2
    assert all(f"{path} has no partner" in found["output"] for path in found["unpaired"])


def test_one_command_transcribes_and_scores_a_split(semicrf, untrained, pieces, tmp_path):
    rows = [f"{split},{n}.mid,{n}.wav" for n, split in enumerate(["train", "test", "test"])]
    (tmp_path / "set").mkdir()
    (tmp_path / "set/maestro-v3.0.0.csv").write_text(
        "\n".join(["split,midi_filename,audio_filename", *rows])
    )
    for path in pieces.iterdir():
        (tmp_path / "set" / path.name).symlink_to(path)
    status, output = semicrf(
        "evaluate", tmp_path / "out", tmp_path / "set", "--split", "test", "--weight", untrained
    )
    assert (status, "Mean of 2 recordings" in output, "no partner" in output) == (0, True, False)


@pytest.mark.parametrize("late", [0.06, -0.3, 0.7])
def test_align_finds_a_delay_past_the_tolerance(late):
    true = [Event(1 + n / 4, 1.2 + n / 4, 40 + n, 50) for n in range(40)]
    estimated = [replace(e, onset=e.onset + late, offset=e.offset + late) for e in true]
    plain, aligned = (evaluate(estimated, true, Options(align=align)) for align in (False, True))
    assert (plain.scores["note", "onset"].f1, aligned.scores["note", "onset"].f1) == (0, 1)
    assert aligned.shift == pytest.approx(late)
    assert plain.deviations[:, 1] == pytest.approx([late] * 40)


def test_the_deviations_and_the_added_figures_are_transkuns(peer):
    from transkun.Data import Note
    from transkun.Evaluation import compareTranscription

    estimated, true = performances(300, 30)
    estimated, true = cut_at_restrike(estimated), cut_at_restrike(true)
    sides = ([Note(e.onset, e.offset, e.pitch, e.velocity) for e in x] for x in (estimated, true))
    expected = compareTranscription(*sides, splitPedal=True, computeDeviations=True)
    result = evaluate(estimated, true, Options(extend_reference=False))
    found = *result.scores["note", "onset_velocity"], result.overlaps["note", "onset_velocity"]
    assert found == pytest.approx(expected["note+velocity"])
    rows = sorted(map(tuple, (result.deviations * [1, -1, -1]).tolist()))
    np.testing.assert_allclose(rows, sorted(expected["deviations"]), atol=1e-12)


@pytest.fixture
def siblings(pieces, tmp_path):
    """As SMD lays them out, with the labels in two formats."""
    for folder in "wav_44100_stereo", "midi", "csv":
        (tmp_path / "set" / folder).mkdir(parents=True)
    for n in range(2):
        (tmp_path / f"set/wav_44100_stereo/{n}.wav").symlink_to(pieces / f"{n}.wav")
        (tmp_path / f"set/midi/{n}.mid").symlink_to(pieces / f"{n}.mid")
        (tmp_path / f"set/csv/{n}.csv").write_text("not the labels to read")
    return tmp_path / "set"


def test_audio_and_labels_in_sibling_folders(siblings, semicrf, untrained, tmp_path):
    corpus = read_corpus(siblings)
    assert [(p.audio.name, p.labels.name) for p in corpus.pieces] == [
        ("0.wav", "0.mid"),
        ("1.wav", "1.mid"),
    ]
    assert not corpus.unpaired
    for reference, flags in (siblings, ["--weight", untrained]), (siblings / "midi", []):
        status, output = semicrf("evaluate", tmp_path / "out", reference, "--cut-to-audio", *flags)
        assert (status, "Mean of 2 recordings" in output) == (0, True), output


def test_a_name_that_is_not_unique_is_not_guessed(siblings):
    (siblings / "other").mkdir()
    (siblings / "other/0.mid").touch()
    corpus = read_corpus(siblings)
    assert [piece.audio.name for piece in corpus.pieces] == ["1.wav"]
    assert ["not unique" in message for message in corpus.unpaired] == [True]


def test_standard_streams(pieces, monkeypatch, capsys):
    piped = io.TextIOWrapper(io.BytesIO((pieces / "0.mid").read_bytes()))
    monkeypatch.setattr("sys.stdin", piped)
    assert main(["evaluate", "-", str(pieces / "0.mid"), "--json", "-"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["overlap"]["mean"]["note"]["onset"] == 1
    assert "Mean of 1 recording" in printed.err
