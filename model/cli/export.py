"""`semicrf export`"""

from __future__ import annotations

import logging
from argparse import Namespace
from pathlib import Path

from ..host.files import refuse_overwrite, refuse_unwritable
from ..weights import transkun
from ..weights.loading import BEST, LATEST, find_weights, load_network, save_network

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    source = find_weights(arguments.weights)
    output = arguments.output
    if output.suffix not in (".pt", ".safetensors", ".onnx"):
        raise ValueError(f"{output}: expected a name ending in .pt, .safetensors or .onnx")
    outputs = [output]
    if output.suffix == ".pt":
        outputs.append(output.with_suffix(".conf"))
    elif output.suffix == ".onnx":
        from ..weights import onnx_files  # an extra

        outputs.append(onnx_files.attributes_path(output))
    conf = arguments.conf or (transkun.conf_beside(source) if source.suffix == ".pt" else None)
    refuse_overwrite(outputs, [source] if conf is None else [source, conf])
    _refuse_to_replace_other_work(output)
    refuse_unwritable(outputs)
    network = load_network(source, arguments.conf, arguments.pedal_extension)
    if output.suffix == ".pt":
        transkun.export(output, network.config, network.state_dict())
    elif output.suffix == ".onnx":
        onnx_files.export(output, network)
    else:
        save_network(output, network)
    log.info("Wrote %s", " and ".join(map(str, outputs)))
    return 0


def _refuse_to_replace_other_work(output: Path) -> None:
    """An earlier export may be replaced, but not a run's weights or another checkpoint's files."""
    if output.name in (BEST, LATEST) and output.with_name("config.json").exists():
        raise ValueError(f"{output} belongs to the run in {output.parent}; give another name")
    conf = output.with_suffix(".conf")
    if output.suffix == ".pt" and conf.exists():
        published = output.with_name(transkun.PUBLISHED_CHECKPOINT)
        if published != output and published.exists() and transkun.conf_beside(published) == conf:
            raise ValueError(f"{conf} belongs to {published}, and would be replaced")
