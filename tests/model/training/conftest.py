"""A run of a very small network, with which the tests of the trainer compare theirs."""

import pytest
import torch

from semicrf_model.cli.main import main

from .runs import MICRO


@pytest.fixture(scope="package")
def command(pieces, tmp_path_factory):
    config = tmp_path_factory.mktemp("config") / "micro.toml"
    config.write_text(MICRO)
    fixed = ["train", str(pieces), "--config", str(config), "--device", "cpu", "--threads", "1"]
    return lambda out, *flags: [*fixed, "--out", str(out), *map(str, flags)]


@pytest.fixture(scope="package")
def unbroken(command, tmp_path_factory):
    run = tmp_path_factory.mktemp("unbroken")
    before = torch.get_num_threads()
    assert main(command(run)) == 0
    torch.set_num_threads(before)
    return run
