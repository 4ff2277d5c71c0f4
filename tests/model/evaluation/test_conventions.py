"""A figure that is wrong by a convention comes with a warning."""

import shutil

import pytest

from semicrf_model import Event, Performance
from semicrf_model.datasets import synthesis

PLAYED = Performance.from_events(
    [Event(0.2, 0.4, 60, 80), Event(0.5, 0.7, 64, 80), Event(0.3, 1.8, -64, 127)]
)


@pytest.mark.parametrize(
    ("is_sounding", "flags", "advice"),
    [
        (False, [], "With --no-pedal-extension, the F1 with offsets is 100.00 instead of 0.00"),
        (
            True,
            ["--no-pedal-extension"],
            "Without --no-pedal-extension, the F1 with offsets is 100",
        ),
        (False, ["--no-pedal-extension"], None),
        (False, ["--extend-estimate"], None),
        (True, [], None),
    ],
)
def test_offsets_of_the_other_convention(semicrf, tmp_path, is_sounding, flags, advice):
    PLAYED.write(tmp_path / "true.mid")
    (PLAYED.sounding() if is_sounding else PLAYED).write(tmp_path / "found.mid")
    status, output = semicrf("evaluate", tmp_path / "found.mid", tmp_path / "true.mid", *flags)
    assert status == 0
    assert advice in output if advice else "pedal-extension" not in output


def test_what_the_weights_and_the_data_set_tell(semicrf, untrained, tmp_path):
    """The untrained weights end notes at the key's release, whatever their figures."""
    synthesis.write_piece(tmp_path / "data/test/a.wav", PLAYED.events)
    Performance.from_events([*PLAYED.events, Event(30, 31, 60, 80)]).write(
        tmp_path / "data/test/a.mid"
    )
    shutil.copytree(tmp_path / "data/test", tmp_path / "data/train")
    command = "evaluate", tmp_path / "out", tmp_path / "data", "--weight", untrained
    advice = "--no-pedal-extension", "--cut-to-audio", "--split test"
    output = semicrf(*command)[1]
    assert all(flag in output for flag in advice), output
    status, output = semicrf(*command, *" ".join(advice).split())
    assert (status, any(flag in output for flag in advice)) == (0, False)


def test_unisons_are_counted(semicrf, tmp_path):
    rows = ["0,1,60", "0,1,60", "0.5,2,60", "2,3,60", "0,1,62"]
    (tmp_path / "true.csv").write_text("\n".join(rows))
    (tmp_path / "found.csv").write_text("\n".join(rows[2:]))
    output = semicrf("evaluate", tmp_path / "found.csv", tmp_path / "true.csv")[1]
    assert "2 notes of the references (found.csv) overlap" in output
    assert "of the estimates" not in output
