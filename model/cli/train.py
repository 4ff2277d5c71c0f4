"""`semicrf train`"""

from __future__ import annotations

from argparse import Namespace

from ..host.devices import resolve_device
from ..host.files import refuse_unwritable
from ..host.memory import keep_freed_memory
from ..host.quota import usable_cores
from ..host.threads import set_threads
from ..training.config import PRESETS, Recipe, load_recipe
from ..training.run import RunFolder
from ..training.trainer import Resources, train
from ..weights.loading import load_network

_LOADERS = 4  # processes beside a GPU


def _base_recipe(arguments: Namespace) -> Recipe:
    stored = RunFolder(arguments.out).stored_recipe()
    if stored and arguments.config is None:
        return stored
    if stored:  # a preset means what it did when the run began
        return load_recipe(arguments.config, stored.stored()["version"], stored.network)
    start = None if arguments.init is None else load_network(arguments.init).config
    if arguments.config is not None:
        return load_recipe(arguments.config, start=start)
    return PRESETS["paper"].model_copy(update={"network": start} if start else {})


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
    return _base_recipe(arguments).with_changes(changes, "the command line")


def run(arguments: Namespace) -> int:
    refuse_unwritable([RunFolder(arguments.out).checkpoint])
    set_threads(arguments.threads)
    on_cpu = resolve_device(arguments.device).type == "cpu"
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
    train(arguments.dataset, arguments.out, _recipe(arguments), resources, arguments.init)
    return 0
