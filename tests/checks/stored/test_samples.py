"""What each release stored gives today what it gave then. write.py made the archives."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import pytest
import torch

from tests.checks.stored import samples

ARCHIVES = sorted(Path(__file__).parent.glob("*.zip"))


def index_of(archive):
    with zipfile.ZipFile(archive) as files:
        return json.loads(files.read("index.json"))


def stored(suffix):
    return [
        pytest.param(archive, name, id=f"{archive.stem}-{name}")
        for archive in ARCHIVES
        for name in index_of(archive)["files"]
        if name.endswith(suffix)
    ]


def read(archive, name):
    with zipfile.ZipFile(archive) as files:
        return io.BytesIO(files.read(name))


def assert_as_then(value, archive, name):
    expected = torch.load(read(archive, "expected"))[name]
    torch.testing.assert_close(samples.observe(value), expected, rtol=1e-4, atol=1e-4)


def test_every_release_has_samples():
    assert {archive.stem for archive in ARCHIVES} >= {"fc7b1ce", "0706c81", "a4aee6b"}


@pytest.mark.parametrize(("archive", "name"), stored(".pickle"))
def test_pickles(archive, name):
    assert_as_then(pickle.load(read(archive, name)), archive, name)


@pytest.mark.parametrize(("archive", "name"), stored(".pt"))
def test_files_of_torch_save(archive, name):
    weights_only = name in index_of(archive)["weights_only"]
    assert_as_then(torch.load(read(archive, name), weights_only=weights_only), archive, name)


def load_program(archive, name):
    if torch.__version__ < index_of(archive)["torch"].partition("+")[0]:
        pytest.skip("torch does not read the programs of its later releases")
    return torch.export.load(read(archive, name)).module()


@pytest.mark.parametrize(("archive", "name"), stored(".pt2"))
def test_exported_programs(archive, name):
    program = load_program(archive, name)
    assert_as_then(program(*samples.program_arguments(phase=1)), archive, name)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda archive: archive.stem)
def test_an_exported_loss_keeps_its_gradient(archive):
    values, *rows = samples.program_arguments(phase=1)
    values.requires_grad_()
    program = load_program(archive, "target.pt2")
    (found,) = torch.autograd.grad(program(values, *rows).sum(), values)
    (expected,) = torch.autograd.grad(samples.QUERIES["target"](values, *rows).sum(), values)
    torch.testing.assert_close(found, expected)
