"""`semicrf export`"""

from __future__ import annotations

import logging
from argparse import Namespace

from ..host.files import refuse_overwrite, refuse_unwritable
from ..weights import transkun
from ..weights.loading import find_weights, load_network, save_network

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    source = find_weights(arguments.weights)
    output = arguments.output
    if output.suffix not in (".pt", ".safetensors"):
        raise ValueError(f"{output}: expected a name ending in .pt or .safetensors")
    outputs = [output, output.with_suffix(".conf")] if output.suffix == ".pt" else [output]
    refuse_overwrite(
        outputs, [source, source.with_suffix(".conf")] if source.suffix == ".pt" else [source]
    )
    refuse_unwritable(outputs)
    network = load_network(source)
    if output.suffix == ".pt":
        transkun.export(output, network.config, network.state_dict())
    else:
        save_network(output, network)
    log.info("Wrote %s", " and ".join(map(str, outputs)))
    return 0
