import json
import math
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from semicrf_kernels.common.triton import allows_tf32
from semicrf_model import Event, Performance
from semicrf_model.cli.main import main
from semicrf_model.datasets import synthesis
from semicrf_model.network.network import Network
from semicrf_model.training import reporting, trainer
from semicrf_model.training.likelihood import TERMS, NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.training.run import RunFolder
from semicrf_model.training.segments import SegmentStream
from semicrf_model.training.targets import Example, segment_targets
from semicrf_model.training.validation import Validation
from semicrf_model.weights.loading import load_network, read_tensors, write_tensors

pytestmark = pytest.mark.xdist_group("trainer")  # they share one unbroken run

MICRO = """
preset = "tiny"
[network]
base_width = 4
mels = 40
layers = 1
track_width = 8
segment_seconds = 0.5
step_seconds = 0.25
initialisation = "paper"  # the steep position embeddings of "quick" blow rounding up
[training]
steps = 24
batch_size = 4
save_every = 1
validate_every = 8
validation_segments = 3
gradient_scale = 2.0
first_steps = "paper"
"""


@pytest.fixture(scope="module")
def command(pieces, tmp_path_factory):
    config = tmp_path_factory.mktemp("config") / "micro.toml"
    config.write_text(MICRO)
    fixed = ["train", str(pieces), "--config", str(config), "--device", "cpu", "--threads", "1"]
    return lambda out, *flags: [*fixed, "--out", str(out), *map(str, flags)]


@pytest.fixture(scope="module")
def unbroken(command, tmp_path_factory):
    run, before = tmp_path_factory.mktemp("unbroken"), torch.get_num_threads()
    assert main(command(run)) == 0
    torch.set_num_threads(before)
    return run


@pytest.fixture(autouse=True)
def restore_threads(threads):
    pass


def weights(run):
    return load_network(run / "latest.safetensors").state_dict()


def assert_same_but_for_rounding(run, expected):
    """Each tensor differs by under a thousandth of the way that training moved it."""
    torch.manual_seed(0)
    initial, found = Network(load_network(expected).config).state_dict(), weights(run)
    for name, tensor in weights(expected).items():
        assert (found[name] - tensor).norm() <= 1e-3 * (tensor - initial[name]).norm(), name


def step_of(run):
    checkpoint = run / "latest.safetensors"
    return read_tensors(checkpoint)[1]["progress"]["step"] if checkpoint.exists() else 0


def test_a_run_logs_and_keeps_its_best_weights(unbroken):
    board = EventAccumulator(str(unbroken / "logs")).Reload()
    assert [scalar.step for scalar in board.Scalars("train/loss")] == list(range(1, 25))
    best = min(board.Scalars("validation/loss"), key=lambda scalar: scalar.value)
    assert read_tensors(unbroken / "best.safetensors")[1]["progress"]["step"] == best.step
    assert json.loads((unbroken / "config.json").read_text())["version"] == 2


@pytest.mark.parametrize(
    "flags", [[], pytest.param(["--compile"], marks=pytest.mark.slow)], ids=str
)
def test_two_processes_give_the_weights_of_one(command, unbroken, tmp_path, flags):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    arguments = command(tmp_path, "--accumulate", 2, "--activation-checkpointing", *flags)
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [*launcher, "-m", "semicrf_model", *arguments], check=True, env=environment, timeout=900
    )
    assert_same_but_for_rounding(tmp_path, unbroken)


@pytest.mark.parametrize("kills", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_weights(command, unbroken, tmp_path, kills):
    rng, mid_save = random.Random(0), 0
    for kill in range(kills):
        reached = step_of(tmp_path)
        process = subprocess.Popen([sys.executable, "-m", "semicrf_model", *command(tmp_path)])
        while step_of(tmp_path) == reached and process.poll() is None:
            time.sleep(0.02)
        if kill % 2:
            time.sleep(rng.uniform(0, 0.1))
        else:
            while not any(tmp_path.glob(".*.partial")) and process.poll() is None:
                pass
        process.kill()
        process.wait()
        mid_save += any(tmp_path.glob(".*.partial"))
    print(f"{mid_save} of {kills} kills fell inside a save")
    assert 0 < step_of(tmp_path) < 24
    assert main(command(tmp_path, "--workers", 1)) == 0
    for name in "latest.safetensors", "best.safetensors":
        (tensors, details), expected = read_tensors(tmp_path / name), read_tensors(unbroken / name)
        torch.testing.assert_close(tensors, expected[0], rtol=0, atol=0)
        assert details == expected[1]
    assert not any(tmp_path.glob(".*.partial"))


def test_a_run_in_int16_learns_as_float32_does_and_resumes_to_the_same_bits(
    command, unbroken, tmp_path, monkeypatch
):
    flags = "--precision", "int16", "--threads", 2
    assert main(command(tmp_path / "whole", *flags)) == 0
    assert json.loads((tmp_path / "whole/config.json").read_text())["version"] == 3
    losses = [
        read_tensors(run / "latest.safetensors")[1]["progress"]["best_loss"]
        for run in (tmp_path / "whole", unbroken)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.01)

    def stop_at_step_5(self, step, *arguments):
        if step == 5:
            signal.raise_signal(signal.SIGINT)
        start(self, step, *arguments)

    start = Optimiser.start
    monkeypatch.setattr(Optimiser, "start", stop_at_step_5)
    assert main(command(tmp_path / "resumed", *flags)) == 130
    assert 0 < step_of(tmp_path / "resumed") < 24
    monkeypatch.undo()
    assert main(command(tmp_path / "resumed", *flags)) == 0
    found = weights(tmp_path / "resumed")
    torch.testing.assert_close(found, weights(tmp_path / "whole"), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--compile"], "cannot be compiled"), (["--device", "cuda"], "for CPUs alone")],
)
def test_int16_is_refused_before_the_run_begins(command, semicrf, tmp_path, flags, message):
    status, output = semicrf(*command(tmp_path / "run", "--precision", "int16", *flags))
    assert (status, (tmp_path / "run").exists()) == (1, False)
    assert message in output


def test_a_token_that_is_not_finite_skips_the_step_in_int16(
    command, semicrf, tmp_path, monkeypatch
):
    def spoil_one_token(_, __, patches):
        factor = torch.ones_like(patches)
        factor[0, 1, 1, 1] = next(values, 1)
        return patches * factor

    def with_hook(self, config):
        build(self, config)
        self.patches.register_forward_hook(spoil_one_token)

    values = iter([1, math.nan, math.inf])
    build = Network.__init__
    monkeypatch.setattr(Network, "__init__", with_hook)
    status, output = semicrf(*command(tmp_path, "--steps", 4, "--precision", "int16"))
    assert status == 0
    assert "2 steps were skipped" in output


def test_a_step_that_is_not_finite_is_skipped_and_reported(command, semicrf, tmp_path, monkeypatch):
    factors, forward = iter([1, math.nan, 1]), NegativeLogLikelihood.forward
    monkeypatch.setattr(NegativeLogLikelihood, "forward", lambda *a: forward(*a) * next(factors))
    status, output = semicrf(*command(tmp_path, "--steps", 3))
    assert status == 0
    assert "Step 2: skipped" in output
    assert "1 steps were skipped" in output
    assert read_tensors(tmp_path / "latest.safetensors")[0]["optimiser/updates"] == 2


def test_reading_each_step_one_later_changes_nothing(command, unbroken, tmp_path, monkeypatch):
    """As on a GPU."""
    monkeypatch.setattr(Optimiser, "would_wait", True)
    (tmp_path / "a.toml").write_text(MICRO.replace("save_every = 1", "save_every = 5"))
    assert main(command(tmp_path / "run", "--config", tmp_path / "a.toml")) == 0
    found, expected = (
        read_tensors(run / "latest.safetensors") for run in (tmp_path / "run", unbroken)
    )
    torch.testing.assert_close(found[0], expected[0], rtol=0, atol=0)
    assert found[1] == expected[1]


def test_fine_tuning_needs_no_optimiser_state(semicrf, pieces, unbroken, untrained, tmp_path):
    assert "needs length_scaling = 'linear'" in semicrf("export", unbroken, tmp_path / "a.pt")[1]
    semicrf("export", untrained, tmp_path / "start.pt")
    flags = "--steps", 2, "--batch-size", 2, "--precision", "bfloat16"
    run = tmp_path / "run"
    assert semicrf("train", pieces, "--out", run, "--init", tmp_path / "start.pt", *flags)[0] == 0
    start, end = load_network(untrained).upsample.weight, weights(run)["upsample.weight"]
    assert 0 < (start - end).abs().max() < 1e-2


def test_gradients_are_scaled_as_configured(command, unbroken, tmp_path):
    (tmp_path / "a.toml").write_text(MICRO.replace("scale = 2.0", "scale = 0.5"))
    assert main(command(tmp_path / "run", "--config", tmp_path / "a.toml", "--steps", 1)) == 0
    norms = [
        read_tensors(run / "latest.safetensors")[0]["optimiser/norms"][1]
        for run in (unbroken, tmp_path / "run")
    ]
    assert norms[0] == pytest.approx(4 * norms[1])


@pytest.mark.parametrize(("best_by", "step"), [("loss", 4), ("f1", 3)])
def test_the_best_weights_by_either_figure(command, tmp_path, monkeypatch, best_by, step):
    figures = iter([(math.nan, 0.9), (5, 0.6), (4, 0.6), (3, 0.5), (6, 0.6)])
    made = (Validation(loss, 0, f1) for loss, f1 in figures)
    monkeypatch.setattr(Validation, "of", lambda *_: next(made))
    (tmp_path / "a.toml").write_text(MICRO.replace("validate_every = 8", "validate_every = 1"))
    flags = "--config", tmp_path / "a.toml", "--best-by", best_by, "--steps"
    for steps in 3, 5:  # the figures to beat outlast a resumption
        assert main(command(tmp_path / "run", *flags, steps)) == 0
    assert read_tensors(tmp_path / "run/best.safetensors")[1]["progress"]["step"] == step


def test_fine_tuning_keeps_the_start_if_nothing_beats_it(semicrf, pieces, unbroken, tmp_path):
    flags = "train", pieces, "--out", tmp_path, "--config", "finetune", "--best-by", "loss"
    assert "give --init" in semicrf(*flags)[1]
    flags += "--init", unbroken, "--learning-rate", 3000, "--allow-tf32", "--device", "cpu"
    status, output = semicrf(*flags, "--steps", 2)
    assert (status, "Step 0: validation" in output, "changes nothing" in output) == (0, True, True)
    status, output = semicrf(*flags, "--steps", 3)
    assert (status, "Step 0" in output, "Step 2: validation" in output) == (0, False, False)
    best, start = (load_network(run).state_dict() for run in (tmp_path, unbroken))
    torch.testing.assert_close(best, start, rtol=0, atol=0)


@pytest.mark.parametrize("labelled", [False, True])
def test_fine_tuning_learns_pedals_only_from_labels(semicrf, unbroken, tmp_path, labelled):
    events = [Event(0.1, 0.4, 60, 80), *[Event(0.2, 0.3, -64, 127)] * labelled]
    synthesis.write_piece(tmp_path / "data/a.wav", events, 0)
    losses = []
    for pedals in "unknown", "up":
        config, run = tmp_path / f"{pedals}.toml", tmp_path / pedals
        config.write_text(
            f'preset = "finetune"\n[training]\nsteps = 1\nunlabelled_pedals = "{pedals}"'
        )
        flags = "--out", run, "--config", config, "--init", unbroken
        assert semicrf("train", tmp_path / "data", *flags)[0] == 0
        losses.append(EventAccumulator(str(run / "logs")).Reload().Scalars("train/loss")[0].value)
    assert losses[0] == losses[1] if labelled else losses[0] < losses[1]


def test_tf32_reaches_the_op():
    trainer._allow_tf32(torch.device("cuda"))
    is_allowed = allows_tf32()
    torch.backends.cuda.matmul.allow_tf32 = False
    assert (is_allowed, allows_tf32()) == (True, False)


def test_a_version_1_run_resumes_under_its_presets_name(semicrf, pieces, tmp_path):
    (tmp_path / "old.toml").write_text('preset = "tiny"\n[training]\nsteps = 1')
    flags = "train", pieces, "--out", tmp_path / "run", "--config"
    assert semicrf(*flags, tmp_path / "old.toml")[0] == 0
    for steps in 2, 3:
        assert semicrf(*flags, "tiny", "--steps", steps)[0] == 0
    stored = json.loads((tmp_path / "run/config.json").read_text())
    assert (stored["version"], "style" in stored["augment"]) == (1, False)


@pytest.mark.slow
def test_the_compiled_network_gives_the_same_weights(command, unbroken, tmp_path):
    assert main(command(tmp_path, "--compile")) == 0
    assert_same_but_for_rounding(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seed", 5], "training.seed was 0, now 5"),
        (["--steps", 3], "is at step 24, past 3"),
        (["--accumulate", 3], "does not divide"),
    ],
)
def test_a_run_is_not_resumed_as_something_else(command, semicrf, unbroken, flags, message):
    before = (unbroken / "config.json").read_bytes()
    status, output = semicrf(*command(unbroken, *flags))
    assert (status, message in output) == (1, True), output
    assert (unbroken / "config.json").read_bytes() == before


def test_it_overfits_one_segment_and_decodes_it(semicrf, tmp_path, monkeypatch):
    """At random shifts, so small a network would end up a frame or two out, by chance."""
    played = [Event(0.1, 0.25, 60, 90), Event(0.3, 0.45, 76, 60)]
    synthesis.write_piece(tmp_path / "set/clip.wav", played)

    def first_segment(segments, number):
        (piece,), config = segments._pieces, segments._config
        samples = soundfile.read(piece.audio, 22050, dtype="float32", always_2d=True)[0]
        targets = segment_targets(piece.events, 0, 0.5, config)
        return Example(torch.from_numpy(samples.T.copy()), *targets, number)

    monkeypatch.setattr(SegmentStream, "__getitem__", first_segment)
    config = MICRO.split("[training]")[0].replace("base_width = 4", "base_width = 8")
    config = config.replace('"paper"', '"quick"') + 'length_scaling = "linear"\n'
    config += "[training]\nsteps = 250\nbatch_size = 1\nlearning_rate = 1e-2"
    (tmp_path / "a.toml").write_text(config)
    monkeypatch.chdir(tmp_path)
    status, output = semicrf("train", "set", "--out", "run", "--config", "a.toml")
    assert (status, "note F1 1.000" in output) == (0, True)
    flags = "--weight run --mode fast --end 0.5"
    assert semicrf("transcribe", "set/clip.wav", "a.csv", *flags.split())[0] == 0
    notes = Performance.read(tmp_path / "a.csv").notes
    assert [(note.pitch, note.velocity) for note in notes] == [(60, 90), (76, 60)]
    assert [t for n in notes for t in (n.onset, n.offset)] == pytest.approx(
        [0.1, 0.25, 0.3, 0.45], abs=0.01
    )


def test_a_run_without_its_checkpoint_keeps_its_best_weights(command, semicrf, unbroken, tmp_path):
    run = shutil.copytree(unbroken, tmp_path / "run")
    (run / "latest.safetensors").unlink()
    status, output = semicrf(*command(run))
    assert (status, f"--init {run}" in output) == (1, True)
    assert (run / "best.safetensors").read_bytes() == (unbroken / "best.safetensors").read_bytes()


def test_a_run_killed_before_its_first_best_weights_writes_them(command, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "save_best", lambda *_: signal.raise_signal(signal.SIGINT))
        assert main(command(tmp_path, "--steps", 1)) == 130
    assert main(command(tmp_path, "--steps", 1)) == 0
    assert read_tensors(tmp_path / "best.safetensors")[1]["progress"]["step"] == 1


def test_a_run_is_not_resumed_for_other_first_weights(command, semicrf, unbroken, tmp_path):
    def resume(init, steps):
        return semicrf(*command(tmp_path, "--steps", steps, "--init", unbroken / init))

    assert resume("latest.safetensors", 1)[0] == resume("latest.safetensors", 2)[0] == 0
    status, output = resume("best.safetensors", 3)
    assert (status, "began with other weights" in output) == (1, True)

    tensors, details = read_tensors(tmp_path / "latest.safetensors")
    del details["progress"]["init"]  # as in earlier releases
    details["progress"]["validation_data"] = "other"
    write_tensors(tmp_path / "latest.safetensors", tensors, details)
    status, output = resume("best.safetensors", 3)
    assert (status, "no record of its first weights" in output) == (0, True)
    assert "validation recordings have changed" in output


def test_a_log_without_a_terminal_has_loss_and_speed(command, semicrf, tmp_path, monkeypatch):
    line = r"Step (\d+): loss \d+\.\d\d, [\d.]+ s a step, [\d:]+ left"
    assert re.findall(line, semicrf(*command(tmp_path, "--steps", 3))[1]) == ["1", "3"]
    monkeypatch.setattr(reporting, "_SECONDS_BETWEEN_LINES", 0)
    assert re.findall(line, semicrf(*command(tmp_path, "--steps", 6))[1]) == ["4", "5", "6"]


def test_the_board_has_each_term_and_the_onset_f1(unbroken):
    board = EventAccumulator(str(unbroken / "logs")).Reload()
    for group in "train", "validation":
        terms = [board.Scalars(f"{group}/loss_{name}")[-1].value for name in TERMS]
        assert len(set(terms)) == len(TERMS)
        assert sum(terms) == pytest.approx(board.Scalars(f"{group}/loss")[-1].value, rel=1e-5)
    onset_f1, note_f1 = (board.Scalars(f"validation/{x}_f1")[-1].value for x in ("onset", "note"))
    assert note_f1 <= onset_f1 <= 1


@pytest.mark.skipif(sys.platform == "win32", reason="Windows delivers no SIGTERM")
@pytest.mark.parametrize("processes", [1, 2])
def test_sigterm_leaves_a_checkpoint_that_resumes_exactly(command, unbroken, tmp_path, processes):
    """As a scheduler does, this signals every process of the job, the loader's workers too."""
    config = tmp_path / "rare.toml"
    config.write_text(
        MICRO.replace("save_every = 1", "save_every = 99").replace("= 8\nv", "= 99\nv")
    )
    run = tmp_path / "run"
    launcher = [sys.executable]
    if processes > 1:
        launcher += ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
        launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    arguments = command(run, "--config", config, "--workers", 1)
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    with subprocess.Popen(
        [*launcher, "-m", "semicrf_model", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as job:
        assert any("Step 1: loss" in line for line in job.stderr)
        for process in [psutil.Process(job.pid), *psutil.Process(job.pid).children(True)]:
            process.terminate()
        assert "told to stop" in job.stderr.read()
    assert 0 < step_of(run) < 24
    assert main(arguments) == 0
    if processes == 1:
        torch.testing.assert_close(weights(run), weights(unbroken), rtol=0, atol=0)
    assert_same_but_for_rounding(run, unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize(("limit", "name"), [(1500, "events.out.tfevents"), (50_000, "latest")])
def test_a_full_disk_is_one_line_that_names_the_file(command, tmp_path, limit, name):
    """A limit on the size of files stands in for a full disk."""
    (tmp_path / "a.toml").write_text(MICRO.replace("save_every = 1", "save_every = 99"))
    script = f"""if True:
        import resource, sys
        from semicrf_model.cli.main import main
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        sys.exit(main(sys.argv[1:]))"""
    arguments = command(tmp_path / "run", "--config", tmp_path / "a.toml")
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert re.fullmatch(f"semicrf: error: .*{name}.*: File too large", done.stderr.splitlines()[-1])
