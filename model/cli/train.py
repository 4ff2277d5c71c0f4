"""`semicrf train`"""

from __future__ import annotations

import logging
from argparse import Namespace
from typing import Any

from ..datasets.corpus import tracks_of_dataset
from ..host.devices import device_for, resolve_device
from ..host.files import refuse_unwritable
from ..host.memory import keep_freed_memory
from ..host.quota import usable_cores
from ..host.threads import set_threads
from ..host.torchrun import is_one_of_several
from ..network.trial import proven
from ..training.config import PRESETS, Recipe, load_recipe
from ..training.run import RunFolder
from ..training.trainer import Resources, train
from ..weights.loading import load_network
from ..weights.transkun import is_conf as is_transkun_conf

MEMORY_ADVICE = (
    "--accumulate N, --recompute blocks, a 16-bit --precision or a smaller --batch-size needs less"
)
_LOADERS = 4  # processes beside a GPU

log = logging.getLogger(__name__)


def _base_recipe(arguments: Namespace) -> Recipe:
    stored = RunFolder(arguments.out).stored_recipe()
    if stored and arguments.config is None:
        return stored
    if stored:  # a preset means what it did when the run began
        recipe = load_recipe(arguments.config, stored.stored()["version"], stored.network)
        return _with_tracks(recipe, recipe.network.tracks or stored.network.tracks)
    if arguments.init is None:
        return load_recipe(arguments.config or "paper")
    start = load_network(arguments.init, arguments.conf, arguments.pedal_extension).config
    if arguments.config is None:
        return PRESETS["paper"].model_copy(update={"network": start})
    recipe = load_recipe(arguments.config, start=start)
    recipe = _with_tracks(recipe, recipe.network.tracks or start.tracks)
    is_stated = arguments.pedal_extension is not None or arguments.tracks not in (None, "piano")
    if recipe.network.pedal_extension != start.pedal_extension and not is_stated:
        log.warning(
            "The weights of --init were trained %s pedal extension, and this run changes that. "
            "Give --pedal-extension or --no-pedal-extension to choose",
            "with" if start.pedal_extension else "without",
        )
    return recipe


def _recipe(arguments: Namespace) -> Recipe:
    flags = vars(arguments).copy()
    has_sounds = bool(arguments.noise or arguments.impulse_responses) or None
    flags["enabled"] = has_sounds if arguments.augment is None else arguments.augment
    sections = {
        "network": ["pedal_extension"],
        "training": [
            "steps",
            "batch_size",
            "learning_rate",
            "seed",
            "precision",
            "best_by",
            "latencies",
        ],
        "augment": ["enabled", "noise", "impulse_responses"],
    }
    changes = {
        section: {key: flags[key] for key in keys if flags[key] is not None}
        for section, keys in sections.items()
    }
    recipe = _base_recipe(arguments)
    if arguments.tracks is not None:
        is_found = arguments.tracks == "labels"
        tracks = tracks_of_dataset(arguments.dataset) if is_found else arguments.tracks
        recipe = _with_tracks(recipe, tracks)
    return recipe.with_changes(changes, "the command line")


def _with_tracks(recipe: Recipe, tracks: Any) -> Recipe:
    if tracks is None:
        return recipe
    return recipe.model_copy(update={"network": recipe.network.with_tracks(tracks)})


def _settle_conf(arguments: Namespace) -> None:
    """`--conf` also abbreviates `--config`, and still does for a preset or a file of ours."""
    conf = arguments.conf
    if conf is None:
        return
    if arguments.config is None and not is_transkun_conf(conf):
        arguments.config = str(conf)
        arguments.conf = None
    elif arguments.init is None:
        raise ValueError("--conf describes the checkpoint of --init, which is not given")


def run(arguments: Namespace) -> int:
    _settle_conf(arguments)
    refuse_unwritable([RunFolder(arguments.out).checkpoint])
    set_threads(arguments.threads)
    recipe = _recipe(arguments)
    arguments.device = device_for(arguments.device, recipe.training.precision)
    device = resolve_device(arguments.device)
    is_auto = arguments.device == "auto"
    if not is_one_of_several():  # several processes could not agree on falling back
        device = proven(device, fall_back=is_auto)
        if is_auto and device != resolve_device("auto"):
            arguments.device = "cpu"
    on_cpu = device.type == "cpu"
    if on_cpu:
        keep_freed_memory(large_blocks=True)
    workers = 0 if on_cpu else min(_LOADERS, arguments.threads or usable_cores())
    resources = Resources(
        device=arguments.device,
        accumulate=arguments.accumulate,
        workers=workers if arguments.workers is None else arguments.workers,
        activation_checkpointing=arguments.activation_checkpointing,
        compile=arguments.compile,
        allow_tf32=arguments.allow_tf32,
        recompute=arguments.recompute,
        cores=arguments.threads,
    )
    train(arguments.dataset, arguments.out, recipe, resources, arguments.init, arguments.conf)
    return 0
