"""The report for machines with a card, run here without one."""

import json
import os
import re
from argparse import Namespace

import pytest

from benchmarks.gpu import report

pytest.importorskip("triton")
TIME = r"\| [\d.e+]+ \|"


def test_it_survives_a_backend_that_cannot_run(tmp_path, monkeypatch, peer):
    """Without its interpreter, which the tests turn on for themselves, Triton refuses a CPU."""
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    flags = "--device cpu --small --backends triton"
    monkeypatch.setattr("sys.argv", ["gpu_report", os.fspath(tmp_path / "a.md"), *flags.split()])
    report.main()
    head, *parts = (tmp_path / "a.md").read_text().split("\n## ")
    sections = dict(part.split("\n", 1) for part in parts)
    assert "nothing here is from a GPU" in head
    assert "'triton' cannot be used" in sections["Beside Transkun: triton: FAILED"]
    assert "ok: " in sections["Both ops"]
    assert " passed" in sections["Conformance: triton"]
    assert re.search(TIME, sections["A training step of one segment"])


def test_a_section_that_runs_out_of_time_keeps_its_output(monkeypatch):
    monkeypatch.setattr(report, "_LIMIT", 1)
    text = report._run("Slow", ["-c", "import time; print('so', 'far'); time.sleep(30)"])
    assert "Slow: FAILED" in text
    assert "so far\n\nIt took more than 1 s." in text


@pytest.mark.slow
@pytest.mark.parametrize(("section", "argument"), [("train", "2"), ("transcribe", "any")])
def test_the_sections_of_the_model(section, argument, peer, capsys):
    getattr(report, section)(Namespace(small=True, device="cpu"), argument)
    assert re.search(TIME, capsys.readouterr().out)


@pytest.mark.skipif("TRITON_INTERPRET" not in os.environ, reason="there is a card")
@pytest.mark.parametrize(
    ("section", "backend"),
    [("compare", "cpu"), pytest.param("search", "triton", marks=pytest.mark.slow)],
)
def test_the_timed_sections(section, backend, peer, threads):
    options = Namespace(small=True, device="cpu")
    assert re.search(TIME, getattr(report, section)(options, backend))


def run_notebook(tools, monkeypatch):
    """Its cells are plain Python. They see no program but those in `tools`."""
    monkeypatch.setenv("PATH", os.fspath(tools))
    notebook = json.loads((report.ROOT / "benchmarks/gpu/report.ipynb").read_text())
    names = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec(
                "".join(cell["source"]).replace("FULL_REPORT = False", "FULL_REPORT = True"), names
            )


def test_the_notebook_says_that_there_is_no_card(tmp_path, monkeypatch, capsys):
    run_notebook(tmp_path, monkeypatch)
    assert "There is no NVIDIA card" in capsys.readouterr().out


def test_the_notebook_makes_the_report_for_the_card_that_it_finds(tmp_path, monkeypatch, capsys):
    scripts = {
        "nvidia-smi": "echo Tesla T4, 7.5",
        "make": 'echo "$1 $2 for $TORCH_CUDA_ARCH_LIST" > build/gpu-report.md',
        "python": 'echo "python $@"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "semicrf_kernels").mkdir()
    (tmp_path / "build").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.executable", os.fspath(tmp_path / "python"))
    run_notebook(tmp_path, monkeypatch)
    said = capsys.readouterr().out
    assert re.match(r"Found Tesla T4.\n.*pip install.*\n.*semicrf_kernels benchmark", said)
    assert said.endswith("gpu-report TORCH=torch for 7.5\n\n")
