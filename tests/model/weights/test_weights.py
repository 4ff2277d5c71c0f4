import hashlib
import json
import os
import socketserver
import threading
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch

from semicrf_model import Transcriber
from semicrf_model.weights import installers, transkun
from semicrf_model.weights import released as source
from semicrf_model.weights.loading import load_network, read_tensors


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.fixture
def exported(untrained, semicrf, tmp_path):
    assert semicrf("export", untrained, tmp_path / "tiny.pt")[0] == 0
    return tmp_path / "tiny.pt"


@torch.no_grad()
def test_transkun_loads_an_export_and_so_do_we(untrained, exported, peer):
    network, model = load_network(untrained), peer.load_model(exported)
    torch.testing.assert_close(load_network(exported).state_dict(), network.state_dict())
    audio = torch.randn(1, 30_000)
    expected = -network.scorer(network([audio])).log_partition()
    found = model.log_prob(audio.T[None], [peer.notes([(0.1, 0.2, 60, 64)], 1)])
    torch.testing.assert_close(found[:, :10], expected[:, :10], rtol=1e-4, atol=1e-4)


def test_the_best_state_wins(exported):
    state = torch.load(exported)["state_dict"]
    torch.save({"state_dict": {}, "best_state_dict": state, "epoch": 3}, exported)
    assert torch.equal(load_network(exported).upsample.bias, state["backbone.upConv1dSkip.bias"])


def test_weights_that_do_not_fit_are_listed(exported):
    state = torch.load(exported)["state_dict"]
    state["stray"] = state.pop("scorer.map.0.bias")
    state["backbone.inputConv.bias"] = torch.zeros(3)
    torch.save({"state_dict": state}, exported)
    message = r"missing: scorer.map.0.bias\s+unexpected: stray\s.*inputConv.bias \(3,\) instead"
    with pytest.raises(ValueError, match=message):
        load_network(exported)


def test_no_code_in_a_checkpoint_runs(tmp_path):
    torch.save({"state_dict": Payload(tmp_path / "ran")}, tmp_path / "bad.pt")
    with pytest.raises(ValueError, match="not a checkpoint of plain tensors"):
        load_network(tmp_path / "bad.pt")
    assert not (tmp_path / "ran").exists()


def test_a_training_checkpoint_that_holds_a_bound_method(exported, monkeypatch):
    state = torch.load(exported)["state_dict"]
    optimiser = torch.optim.SGD([torch.nn.Parameter(torch.ones(2))], 0.1)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.1, 10)
    schedule = scheduler.state_dict() | {"anneal_func": scheduler.get_lr}
    losses = {"val": [np.float64(0.9)]}
    torch.save({"state_dict": state, "schedule": schedule, "loss_tracker": losses}, exported)
    monkeypatch.setattr(torch.optim.SGD, "__setstate__", lambda *_: pytest.fail("code ran"))
    assert torch.equal(load_network(exported).upsample.bias, state["backbone.upConv1dSkip.bias"])
    assert "builtins.getattr" in torch.serialization.get_unsafe_globals_in_checkpoint(exported)


def test_damaged_and_future_files_are_refused(untrained, tmp_path):
    path = tmp_path / "weights.safetensors"
    path.write_bytes(untrained.read_bytes()[:-100])
    with pytest.raises(ValueError, match="is damaged"):
        load_network(path)
    metadata = {"format": "semicrf-kernels", "version": "3"}
    safetensors.torch.save_file(read_tensors(untrained)[0], path, metadata)
    with pytest.raises(ValueError, match="format version 3; this release reads version 2"):
        load_network(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"nLayer": 2}, "unknown keys nLayer"), ({"downsampleF": False}, "only")],
)
def test_an_unsupported_conf_is_refused(exported, change, message):
    conf = json.loads(exported.with_suffix(".conf").read_text())
    conf["Model"]["config"] |= change
    exported.with_suffix(".conf").write_text(json.dumps(conf))
    with pytest.raises(ValueError, match=message):
        load_network(exported)


class TestReleasedWeights:
    """pip is pointed at a local folder, with no index."""

    @pytest.fixture(autouse=True)
    def isolated(self, monkeypatch, tmp_path):
        monkeypatch.setenv("SEMICRF_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("PIP_NO_INDEX", "1")
        monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
        monkeypatch.setattr(source, "SHA256", hashlib.sha256(b"genuine").hexdigest())

    @staticmethod
    def offer(folder, weights):
        with zipfile.ZipFile(folder / "transkun-2.0.1-py3-none-any.whl", "w") as wheel:
            wheel.writestr(source.MEMBER, weights)
            info = "transkun-2.0.1.dist-info"
            wheel.writestr(
                f"{info}/METADATA", "Metadata-Version: 2.1\nName: transkun\nVersion: 2.0.1\n"
            )
            wheel.writestr(
                f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
            )
            wheel.writestr(
                f"{info}/RECORD",
                "".join(f"{name},,\n" for name in [*wheel.namelist(), f"{info}/RECORD"]),
            )

    def test_pip_fills_and_repairs_the_cache(self, tmp_path):
        self.offer(tmp_path, b"genuine")
        source.released_weights().write_bytes(b"damaged")
        assert source.released_weights().read_bytes() == b"genuine"

    def test_other_weights_are_not_cached(self, tmp_path):
        self.offer(tmp_path, b"other")
        with pytest.raises(OSError, match="do not have the SHA-256"):
            source.released_weights()
        assert not (tmp_path / "cache").exists()

    def test_offline_the_error_says_what_to_do(self):
        with pytest.raises(OSError, match=r"pip download --no-deps transkun==2\.0\.1.*--weight"):
            source.released_weights()

    def test_a_failure_of_tls_is_named(self, monkeypatch):
        """The index is a server of this test's, which answers HTTPS in plain text."""

        class Plain(socketserver.BaseRequestHandler):
            def handle(self):
                self.request.recv(4096)
                self.request.sendall(b"HTTP/1.0 400 Bad Request\r\n\r\n")

        for name in list(os.environ):
            if name.startswith("PIP_") or name.lower().endswith("_proxy"):
                monkeypatch.delenv(name)
        monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
        monkeypatch.setenv("PIP_DISABLE_PIP_VERSION_CHECK", "1")
        with socketserver.TCPServer(("127.0.0.1", 0), Plain) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            monkeypatch.setenv("PIP_INDEX_URL", f"https://127.0.0.1:{server.server_address[1]}/")
            with pytest.raises(OSError, match=r"SSL.*No matching distribution"):
                source.released_weights()
            server.shutdown()

    def test_a_cache_that_cannot_be_written_is_no_obstacle(self, tmp_path, monkeypatch, caplog):
        self.offer(tmp_path, b"genuine")
        (tmp_path / "cache").write_text("a file, so that not even root can write below it")
        monkeypatch.setattr(source, "_uncached", [])
        assert source.released_weights().read_bytes() == b"genuine"
        assert "set SEMICRF_CACHE" in caplog.text

    def test_an_installed_copy_is_used_in_place(self, tmp_path, monkeypatch):
        self.offer(tmp_path, b"genuine")
        zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
        monkeypatch.syspath_prepend(tmp_path / "site")
        assert source.released_weights() == tmp_path / "site" / source.MEMBER
        assert not (tmp_path / "cache").exists()

    @pytest.mark.parametrize("tool", ["uv", "bundled pip"])
    @pytest.mark.parametrize("setting", ["pip's variable", "uv's variable", "uv.toml"])
    def test_without_pip_the_users_index_holds(self, tmp_path, monkeypatch, tool, setting):
        (tmp_path / "index/transkun").mkdir(parents=True)
        self.offer(tmp_path / "index/transkun", b"genuine")
        name = "transkun-2.0.1-py3-none-any.whl"
        (tmp_path / "index/transkun/index.html").write_text(f'<a href="{name}">{name}</a>')
        for variable in [v for v in os.environ if v.startswith(("PIP_", "UV"))]:
            monkeypatch.delenv(variable)
        monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
        monkeypatch.chdir(tmp_path)
        index = (tmp_path / "index").as_uri()
        if setting == "uv.toml":
            (tmp_path / "uv.toml").write_text(f'[[index]]\nurl = "{index}"\ndefault = true')
            elsewhere = (tmp_path / "ignored").as_uri()  # as uv ignores it beside a uv.toml
            (tmp_path / "pyproject.toml").write_text(f'[[tool.uv.index]]\nurl = "{elsewhere}"')
        else:
            monkeypatch.setenv("UV_DEFAULT_INDEX" if "uv" in setting else "PIP_INDEX_URL", index)
        monkeypatch.setattr(installers, "find_spec", lambda name: None)
        monkeypatch.setenv("PATH", "")
        if tool == "uv":
            monkeypatch.setenv("UV", pytest.importorskip("uv").find_uv_bin())
        assert source.released_weights().read_bytes() == b"genuine"
        uses_uv = "install" in installers._command("folder")
        assert uses_uv == (tool == "uv" and setting != "pip's variable")


@pytest.fixture
def published(exported, tmp_path):
    """A stand-in for Transkun's other checkpoints: their layout, and no word of their offsets."""
    folder = tmp_path / "download" / "checkpointMSimpler"
    folder.mkdir(parents=True)
    torch.save({"state_dict": torch.load(exported)["state_dict"]}, folder / "checkpoint.pt")
    exported.with_suffix(".conf").rename(folder / "model.conf")
    return folder


def test_a_published_checkpoint_works_as_it_unpacks(published, semicrf, pieces, tmp_path):
    for weights in published.parent, published, published / "checkpoint.pt":
        assert Transcriber.from_pretrained(weights).offsets == "sounding"
    status, output = semicrf(
        "transcribe", pieces / "0.wav", tmp_path / "a.mid", "--weight", published
    )
    assert (status, "does not say whether" in output) == (0, True)
    flags = "train", pieces, "--config", "finetune", "--steps", 1, "--out"
    status, output = semicrf(*flags, tmp_path / "run", "--init", published)
    assert (status, output.count("does not say whether")) == (0, 1)
    assert load_network(tmp_path / "run").config.pedal_extension

    conf = (published / "model.conf").rename(tmp_path / "conf.json")
    flags += tmp_path / "other", "--init", published / "checkpoint.pt", "--no-pedal-extension"
    assert "do not fit" in semicrf(*flags)[1]
    status, output = semicrf(*flags, "--conf", conf)
    assert (status, "does not say whether" in output) == (0, False)


def test_conf_still_abbreviates_config(semicrf, pieces, tmp_path):
    assert semicrf("train", pieces, "--out", tmp_path, "--conf", "tiny", "--steps", 1)[0] == 0
    assert load_network(tmp_path).config.layers == 2


@pytest.mark.parametrize(
    ("flag", "offsets"), [("--pedal-extension", "sounding"), ("--no-pedal-extension", "release")]
)
def test_an_export_states_its_offsets(published, semicrf, tmp_path, caplog, flag, offsets):
    assert semicrf("export", published, tmp_path / "a.safetensors", flag)[0] == 0
    assert semicrf("export", tmp_path / "a.safetensors", tmp_path / "a.pt")[0] == 0
    assert Transcriber.from_pretrained(tmp_path / "a.pt").offsets == offsets
    assert "does not say" not in caplog.text


def test_an_earlier_export_keeps_its_default_with_a_warning(exported, caplog):
    torch.save({"state_dict": torch.load(exported)["state_dict"]}, exported)
    assert not load_network(exported).config.pedal_extension
    assert "when the key is released" in caplog.text


def test_the_released_weights_are_known_in_any_file(released, published, caplog):
    content = {"best_state_dict": transkun.to_transkun(released.state_dict()), "epoch": 3}
    torch.save(content, published / "checkpoint.pt")
    (published / "model.conf").write_text(json.dumps(transkun.conf_of(released.config)))
    assert not load_network(published).config.pedal_extension
    assert not caplog.text


def test_an_export_replaces_no_other_work(published, untrained, semicrf, tmp_path):
    status, output = semicrf("export", untrained, published / "model.pt")
    assert (status, "belongs to" in output) == (1, True)
    (tmp_path / "config.json").write_text("{}")
    status, output = semicrf("export", untrained, tmp_path / "best.safetensors")
    assert (status, "belongs to the run" in output) == (1, True)
