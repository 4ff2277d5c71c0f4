"""The examples in the README, the manual and examples/ run as written."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest
import torch

import semicrf_kernels
import semicrf_model
from benchmarks.report import with_figures
from benchmarks.results import Results
from semicrf_model.cli.arguments import build_parser
from semicrf_model.training.config import load_recipe

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=page.name)
        for page in PAGES
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python(code, tmp_path, monkeypatch, request):
    if "transkun" in code or "from_pretrained" in code:
        request.getfixturevalue("peer")
    for other in "flash_semicrf", "torch_struct", "torchcrf":
        if other in code:
            pytest.importorskip(other)
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize("code", blocks("sh"))
def test_commands_exist(code):
    for words in (shlex.split(line, comments=True) for line in code.splitlines()):
        if words[0] == "make":
            assert re.search(
                rf"^[\w -]*\b{words[1]}\b[\w -]*:", (ROOT / "Makefile").read_text(), re.M
            )
        for program in {"semicrf", "semicrf_model"}.intersection(words):
            build_parser().parse_args(words[words.index(program) + 1 :])


@pytest.mark.parametrize("code", blocks("toml"))
def test_configurations(code, tmp_path):
    (tmp_path / "a.toml").write_text(code)
    assert load_recipe(str(tmp_path / "a.toml")) != load_recipe("paper")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_sensor_example_learns(capsys):
    runpy.run_path(str(ROOT / "examples/sensor_events.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) > 0.9


def test_durations_gain_in_the_example_of_phases(capsys):
    runpy.run_path(str(ROOT / "examples/machine_phases.py"), run_name="__main__")
    chain, durations = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert durations > max(chain + 5, 85)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_stored_results(page):
    assert with_figures(page.read_text(), Results.stored()) == page.read_text()


def test_every_stored_time_rests_on_five_rounds():
    rounds = {
        (results.machine, suite, name, who): len(times)
        for results in Results.stored()
        for suite, benchmarks in results.suites.items()
        for name, figures in benchmarks.items()
        for who, times in figures.get("times", {}).items()
    }
    assert rounds
    assert not {key: count for key, count in rounds.items() if count < 5}


PUBLIC = [getattr(p, name) for p in (semicrf_kernels, semicrf_model) for name in p.__all__]


@pytest.mark.parametrize("cls", list(filter(inspect.isclass, PUBLIC)), ids=lambda cls: cls.__name__)
def test_each_public_class_has_an_example_that_runs(cls, request):
    if "from_pretrained" in cls.__doc__:
        request.getfixturevalue("peer")
    names = {"torch": torch, **{public.__name__: public for public in PUBLIC}}
    example = doctest.DocTestParser().get_doctest(cls.__doc__, names, cls.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


def test_every_environment_variable_is_in_the_table():
    folders = "semicrf_kernels", "model", "csrc/building", "benchmarks"
    sources = [ROOT / "setup.py", *(p for f in folders for p in (ROOT / f).rglob("*.py"))]
    used = {name for path in sources for name in re.findall(r'"(SEMICRF_\w+)"', path.read_text())}
    assert used == set(re.findall(r"`(SEMICRF_\w+)`", (ROOT / "docs/environment.md").read_text()))
