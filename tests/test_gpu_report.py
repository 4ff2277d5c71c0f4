"""The report for machines with a card, run here without one."""

import os
import re
import subprocess
import sys

import pytest

from benchmarks.gpu_report import ROOT


def test_it_survives_a_backend_that_cannot_run(tmp_path, peer):
    pytest.importorskip("triton")
    command = [sys.executable, "-m", "benchmarks.gpu_report", tmp_path / "report.md"]
    environment = {**os.environ, "TRITON_INTERPRET": "1"}
    subprocess.run([*command, "--device", "cpu", "--small"], cwd=ROOT, env=environment, check=True)
    head, *parts = (tmp_path / "report.md").read_text().split("\n## ")
    sections = dict(part.split("\n", 1) for part in parts)
    assert "nothing here is from a GPU" in head
    assert [title for title in sections if "FAILED" in title] == ["Beside Transkun: cuda: FAILED"]
    assert "'cuda' cannot be used" in sections["Beside Transkun: cuda: FAILED"]
    assert " passed" in sections["Conformance: triton"]
    for title in "Beside Transkun: triton", "Tile sizes: triton", "A training step":
        assert re.search(r"\| [\d.e+]+ \|", sections[title]), title
