"""`semicrf synthesise`"""

from __future__ import annotations

from argparse import Namespace

from tqdm import tqdm

from ..datasets.synthesis import demo_piece, random_piece, write_piece
from ..host.files import refuse_unwritable


def run(arguments: Namespace) -> int:
    output = arguments.output
    first = arguments.seed
    is_demo = output.suffix.lower() == ".wav"
    seeds = range(first, first + (1 if is_demo else arguments.pieces))
    paths = [output if is_demo else output / f"piece-{seed:04}.wav" for seed in seeds]
    for path in (*paths, *(path.with_suffix(".mid") for path in paths)):
        if path.exists():
            raise FileExistsError(f"{path} exists already")
    refuse_unwritable(paths)
    for seed, path in zip(seeds, tqdm(paths, unit="piece", disable=None, leave=False), strict=True):
        write_piece(path, demo_piece() if is_demo else random_piece(seed, arguments.seconds), seed)
    return 0
