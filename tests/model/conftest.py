import pytest
import torch

from semicrf_model import Transcriber
from semicrf_model.cli.main import main
from semicrf_model.datasets import synthesis
from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.weights.loading import load_network, save_network


@pytest.fixture(scope="session")
def released(peer):
    """The released network. Its weights come from the installed peer, so nothing is fetched."""
    return load_network()


@pytest.fixture(scope="session")
def quick(released):
    """The released model with segments that do not overlap, so that a clip takes only one."""
    return Transcriber(released, device="cpu", segment_seconds=16, step_seconds=16)


@pytest.fixture(scope="session")
def untrained(tmp_path_factory):
    """A file of tiny random weights that find a few events in any sound."""
    torch.manual_seed(0)
    network = Network(
        PRESETS["tiny"].model_copy(update={"pedal_extension": False, "length_scaling": "linear"})
    )
    network.scorer.diag.bias.data.fill_(-0.5)
    path = tmp_path_factory.mktemp("weights") / "tiny.safetensors"
    save_network(path, network)
    return path


@pytest.fixture(scope="session")
def pieces(tmp_path_factory):
    """A folder of three short synthesised pieces with their MIDI."""
    folder = tmp_path_factory.mktemp("pieces")
    for seed in range(3):
        synthesis.write_piece(folder / f"{seed}.wav", synthesis.random_piece(seed, 2.5), seed)
    return folder


@pytest.fixture
def semicrf(capsys):
    """Runs the command in this process: (exit status, all that it printed)."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
