"""`python -m semicrf_kernels benchmark`, on small shapes."""

import re
from functools import partial

import pytest
import torch

from semicrf_kernels import SemiCRF
from semicrf_kernels.__main__ import main
from semicrf_kernels.benchmark import cases, machine, report, scores
from semicrf_kernels.segments.backends.cpu import CpuBackend

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(report, "interval_case", partial(cases.interval_case, tracks=2, frames=40))
    monkeypatch.setattr(report, "segment_case", partial(cases.segment_case, items=2, frames=12))
    monkeypatch.setattr(machine, "keep_freed_memory", lambda: False)


def test_it_checks_and_times_both_ops_beside_their_peers(tmp_path, capsys, peer):
    assert main(["benchmark", "--device", "cpu", "-o", str(tmp_path / "a.md")]) == 0
    text = (tmp_path / "a.md").read_text()
    printed, progress = capsys.readouterr()
    assert printed.strip() == text.strip()
    assert "round 5 of 5" in progress
    assert f"torch {torch.__version__}" in text
    rows = re.findall(r"^\| ([^|]+) \| (\d\.\de[-+]\d+) \| [\d.,]+ \|", text, re.MULTILINE)
    names = ["Ours, `cpu`", "plain PyTorch", "Transkun", "Ours, `cpu`", "plain PyTorch"]
    assert [name for name, _ in rows] == names
    assert max(float(error) for _, error in rows) < 1e-4, "so all sides compute the same"


def test_a_wrong_backend_fails_it(monkeypatch, capsys):
    forward = CpuBackend.forward

    def wrongly(*arguments, **options):
        state = forward(*arguments, **options)
        return state._replace(total=state.total + 1)

    monkeypatch.setattr(CpuBackend, "forward", wrongly)
    assert main(["benchmark", "--device", "cpu"]) == 1
    assert capsys.readouterr().out.count("FAILED") == 1


def test_a_missing_backend_is_named_and_the_others_go_on():
    table = report.table(report.interval_case(CPU), ["cuda", "cpu"], CPU)
    assert "| Ours, `cuda` | missing: " in table
    assert re.search(r"`cpu` \| \d\.\de", table)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--device", "tpu"], "device tpu cannot be used"), (["-o", "no/a.md"], "cannot be written")],
)
def test_a_wrong_flag_is_refused_at_once(flags, cause, capsys):
    with pytest.raises(SystemExit):
        main(["benchmark", *flags])
    said = capsys.readouterr().err
    assert cause in said
    assert "round" not in said


def test_the_notes_of_its_music_are_the_best_intervals():
    q, k, diag, notes = scores.music(4, 691)
    best = SemiCRF.from_inner_product(q, k, diag).decode()
    assert best.tolist() == notes.tolist()
