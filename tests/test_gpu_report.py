"""The report for machines with a card, run here without one."""

import os
import re
from argparse import Namespace

import pytest

from benchmarks import gpu_report

pytest.importorskip("triton")
TIME = r"\| [\d.e+]+ \|"


def test_it_survives_a_backend_that_cannot_run(tmp_path, monkeypatch, peer):
    """Without its interpreter, which the tests turn on for themselves, Triton refuses a CPU."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    flags = "--device cpu --small --backends triton"
    monkeypatch.setattr("sys.argv", ["gpu_report", os.fspath(tmp_path / "a.md"), *flags.split()])
    gpu_report.main()
    head, *parts = (tmp_path / "a.md").read_text().split("\n## ")
    sections = dict(part.split("\n", 1) for part in parts)
    assert "nothing here is from a GPU" in head
    assert "'triton' cannot be used" in sections["Beside Transkun: triton: FAILED"]
    assert "ok: " in sections["Backends"]
    assert " passed" in sections["Conformance: triton"]
    assert re.search(TIME, sections["A training step"])


@pytest.mark.skipif("TRITON_INTERPRET" not in os.environ, reason="there is a card")
@pytest.mark.parametrize(
    ("section", "backend"),
    [("compare", "cpu"), pytest.param("search", "triton", marks=pytest.mark.slow)],
)
def test_the_timed_sections(section, backend, peer, threads):
    options = Namespace(small=True, device="cpu")
    assert re.search(TIME, getattr(gpu_report, section)(options, backend))
