"""The training loop."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from ..host.devices import autocast, device_for, log_device, quick_precision
from ..host.files import refuse_overwrite
from ..host.memory import release_freed_memory
from ..host.torchrun import Processes, current_processes
from ..network.network import Network
from ..network.recompute import Recompute
from ..network.trial import proven
from ..weights.loading import check_fit, find_weights, load_network, weights_digest
from .config import Recipe
from .footprint import free_memory, named_level, quickest_level
from .labels import Splits, fingerprint, index_dataset
from .likelihood import TERMS, NegativeLogLikelihood, check_compilable
from .optimiser import Optimiser
from .reporting import Reporter
from .run import RunFolder, TrainingState
from .segments import Augment, SegmentStream
from .stopping import StopError, StopRequest, sheltered_workers
from .targets import Batch
from .validation import SUM_COUNT, Validation, batch_sums

_LOSS_DIVISOR = 50  # the clipping history's first value presumes it
_MOST_SKIPS_IN_A_ROW = 100

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resources:
    """How a run uses the machine. None of this changes the result beyond rounding."""

    device: str = "auto"
    accumulate: int = 1  # passes that a process splits its share of a batch into
    workers: int = 0
    activation_checkpointing: bool = False  # the same as recompute="blocks"
    compile: bool = False
    allow_tf32: bool = False
    recompute: str = "auto"  # or a level of `Recompute`, in lower case
    cores: int | None = None  # for reading labels; by default all that this process may use


def train(
    dataset: Path,
    out: Path,
    recipe: Recipe,
    resources: Resources,
    init: str | None = None,
    conf: Path | None = None,
) -> None:
    """Trains into the run folder `out`, or resumes the run that is there.

    `init` names the first weights, and `conf` their configuration if they are Transkun's.
    """
    run = RunFolder(out)
    precision = recipe.training.precision
    with ExitStack() as stack:
        processes = current_processes()
        device = stack.enter_context(processes.joined(device_for(resources.device, precision)))
        device = proven(device, fall_back=False)
        if processes.is_main:
            log_device(device, precision, resources.device == "auto", compiled=resources.compile)
        if resources.compile:
            check_compilable(precision)
            _check_compiler(device)
        passes = processes.size * resources.accumulate
        if recipe.training.batch_size % passes:
            raise ValueError(
                f"a batch of {recipe.training.batch_size} segments does not divide among "
                f"{processes.size} processes with {resources.accumulate} passes each"
            )
        if init is not None:
            refuse_overwrite([run.best, run.checkpoint], [find_weights(init)])
        elif recipe.training.validate_first and not run.checkpoint.exists():
            raise ValueError(
                "this configuration fine-tunes; give --init released, or other weights"
            )
        if resources.allow_tf32:
            _allow_tf32(device)
        if device.type == "cuda":
            _prepare_card(device, processes, precision)
        run.check(recipe)
        if processes.is_main:
            stack.enter_context(run.claim())
        augment = _augmenter(recipe)
        options = recipe.network.pedal_extension, recipe.training.latencies, resources.cores
        index = partial(index_dataset, dataset, run.labels, *options, recipe.network.tracks)
        splits = processes.main_first(index)
        Trainer(run, recipe, resources, processes, device, splits, augment, init, conf).fit()


def _check_compiler(device: torch.device) -> None:
    """Fails in a line now, instead of in a traceback after the labels have been read."""
    try:
        torch.compile(lambda x: x.sin() + 1, fullgraph=True)(torch.zeros(3, device=device))
    except Exception as error:  # torch's compiler raises many kinds
        needs = "Triton and a C compiler" if device.type == "cuda" else "a C++ compiler"
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"--compile needs {needs}, and does not work here: {cause}") from None


def _allow_tf32(device: torch.device) -> None:
    """For the network's products and convolutions. The semi-CRF follows torch's setting."""
    if device.type == "cuda":
        torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = True
    else:
        log.warning("--allow-tf32 is for CUDA devices, and changes nothing on %s", device)


def _prepare_card(card: torch.device, processes: Processes, precision: str) -> None:
    torch.backends.cudnn.benchmark = True  # every step has the same shapes
    quicker = quick_precision(card)
    if processes.is_main and quicker and precision == "float32":
        log.info("On this card, a new run would be quicker with --precision %s", quicker)


def _augmenter(recipe: Recipe) -> Augment | None:
    if not recipe.augment.enabled:
        return None
    from .augment import Augmenter  # an extra

    return Augmenter(recipe.augment, recipe.network.sample_rate)


class Trainer:
    def __init__(
        self,
        run: RunFolder,
        recipe: Recipe,
        resources: Resources,
        processes: Processes,
        device: torch.device,
        splits: Splits,
        augment: Augment | None,
        init: str | None,
        conf: Path | None = None,
    ) -> None:
        self.run = run
        self.recipe = recipe
        self.resources = resources
        self.processes = processes
        self.device = device
        self.config = config = recipe.training
        self.micro_batch = config.batch_size // (processes.size * resources.accumulate)
        are_up = config.unlabelled_pedals == "up"
        stream = partial(SegmentStream, config=recipe.network, pedals_are_labelled=are_up)
        cents = recipe.augment.resampled_cents
        self.segments = stream(splits.train, seed=config.seed, augment=augment, cents=cents)
        self.held_out = stream(splits.validation, seed=0)
        torch.manual_seed(config.seed)
        self.network = Network(recipe.network).to(device)
        self.optimiser = Optimiser(self.network, config)
        self.progress = TrainingState(
            data=fingerprint(splits.train),
            validation_data=fingerprint(splits.validation),
            init="" if init is None else weights_digest(init, conf),
        )
        if run.checkpoint.exists():
            self.progress = run.restore(self.network, self.optimiser, self.progress)
        elif init is not None:
            weights = load_network(init, conf, recipe.network.pedal_extension).state_dict()
            check_fit(weights, self.network.state_dict(), init)
            self.network.load_state_dict(weights)
        self._had_best = run.best.exists()
        self._saved_step = self.progress.step
        self._stop = StopRequest()
        self._all_stop = False  # whether all processes know of a request to stop
        self._start_worker: Callable[[int], None] | None = None
        if self.progress.step > config.steps:
            raise ValueError(f"{run.path} is at step {self.progress.step}, past {config.steps}")
        self.network.recompute = self._recomputation()
        has_pedal_tracks = min(recipe.network.pitches) < 0
        if processes.is_main and has_pedal_tracks and not (are_up or splits.has_pedals()):
            log.info("The labels hold no pedal, so the pedals are left out of the loss")
        self.objective = NegativeLogLikelihood(self.network, precision=config.precision)
        if resources.compile:
            self.objective.compile()
        self._skipped_in_a_row = 0
        self.parallel = None
        if processes.size > 1:
            self.parallel = DistributedDataParallel(self.objective)

    def _recomputation(self) -> Recompute:
        if self.resources.activation_checkpointing:
            return Recompute.BLOCKS
        if self.resources.recompute != "auto":
            return named_level(self.resources.recompute)
        free = free_memory(self.device)
        level, needed = quickest_level(self.network, self.micro_batch, self.config.precision, free)
        if self.processes.is_main:
            message = "Using --recompute %s: a pass needs about %.1f GB, and %.1f GB are free"
            log.info(message, level.name.lower(), needed / 1e9, free / 1e9)
            if needed > free:
                log.warning("That may not fit; --accumulate N makes a pass N times smaller")
        return level

    def fit(self) -> None:
        """Raises KeyboardInterrupt, after a checkpoint, if the run is told to stop."""
        first = self.progress.step
        is_main = self.processes.is_main
        if is_main:
            self.run.save_recipe(self.recipe)
        with ExitStack() as stack:
            reporter = Reporter(self.run.logs, first, self.config.steps, is_main)
            stack.enter_context(reporter)
            stack.enter_context(self._stop.listening())
            if self.resources.workers:
                self._start_worker = stack.enter_context(sheltered_workers())
            with suppress(StopError):
                self._take_steps(reporter)
            self._finish_step(reporter)
            self._save()
            if self.progress.step < self.config.steps:
                reporter.stopped(self.progress)
                raise KeyboardInterrupt
            reporter.finish(self.progress)

    def _take_steps(self, reporter: Reporter) -> None:
        """Up to the last step, or until the run is told to stop."""
        config = self.config
        first = self.progress.step
        batches = self._load(self.segments, self._training_numbers(first))
        has_lost_best = self.progress.best_loss is not None and not self._had_best
        if has_lost_best:
            self.progress = replace(self.progress, best_loss=None, best_f1=None)
        if has_lost_best or (config.validate_first and self.progress.best_loss is None):
            self._validate(reporter)
        for step in range(first, config.steps):
            # Several processes must stop after the same step, or the others would wait for one.
            with self._stop.interrupting(self.processes.size == 1):
                loss, extras = self._accumulate(islice(batches, self.resources.accumulate))
            # A GPU finished the step before long ago, and has this one's work to go on with.
            self._finish_step(reporter)
            self.optimiser.start(step, loss, extras)
            validating = step + 1 == config.steps or (step + 1) % config.validate_every == 0
            saving = validating or (step + 1) % config.save_every == 0
            if saving or not self.optimiser.would_wait:
                self._finish_step(reporter)
            if validating:
                self._validate(reporter)
            if saving:  # after the best weights: a run killed between the two writes them again
                self._save()
            if self._all_stop:
                return

    def _save(self) -> None:
        """Writes the checkpoint, unless it is of this step already."""
        if self.processes.is_main and self.progress.step != self._saved_step:
            release_freed_memory()  # the file's bytes would come on top of it
            self.run.save(self.network, self.optimiser, self.progress)
            self._saved_step = self.progress.step

    def _finish_step(self, reporter: Reporter) -> None:
        """Counts and reports the optimiser's last step, unless that has been done."""
        if not self.optimiser.is_started:
            return
        update = self.optimiser.finish()
        skipped = self.progress.skipped + (not update.applied)
        self.progress = replace(self.progress, step=self.progress.step + 1, skipped=skipped)
        *terms, stop_requests = update.extras
        self._all_stop |= stop_requests > 0
        reporter.step(self.progress, update, terms)
        self._skipped_in_a_row = 0 if update.applied else self._skipped_in_a_row + 1
        if self._skipped_in_a_row == _MOST_SKIPS_IN_A_ROW:
            raise ValueError(f"{_MOST_SKIPS_IN_A_ROW} steps in a row were not finite")

    def _training_numbers(self, first_step: int) -> Iterator[range]:
        """This process's segments for each pass."""
        size = self.micro_batch
        batch = self.config.batch_size
        begin = first_step * batch + self.processes.rank * size
        for first in range(begin, self.config.steps * batch, self.processes.size * size):
            yield range(first, first + size)

    def _load(self, segments: SegmentStream, numbers: Iterable[range]) -> Iterator[Batch]:
        loader = DataLoader(
            segments,
            batch_sampler=map(list, numbers),
            num_workers=self.resources.workers,
            collate_fn=Batch.of,
            pin_memory=self.device.type == "cuda",
            worker_init_fn=self._start_worker,
        )
        return (batch.to(self.device) for batch in loader)

    def _accumulate(self, batches: Iterable[Batch]) -> tuple[Tensor, list[Tensor]]:
        """Leaves the whole batch's gradient on the weights.

        Returns the loss per segment, and then its terms and a number that is positive if any
        process has been told to stop. All of them stay on the device.
        """
        self.objective.train()
        model: nn.Module = self.parallel or self.objective
        totals = torch.zeros(1 + len(TERMS), device=self.device)
        # DistributedDataParallel averages over the processes.
        weight = self.processes.size / (self.config.batch_size * _LOSS_DIVISOR)
        weight *= self.config.gradient_scale
        for number, batch in enumerate(batches, 1):
            early = self.parallel is not None and number < self.resources.accumulate
            with self.parallel.no_sync() if self.parallel and early else nullcontext():
                loss = model(batch)
                self.optimiser.scaled(loss * weight).backward()
            totals += torch.cat([loss.detach()[None], self.objective.terms])
        totals = nn.functional.pad(totals, (0, 1), value=float(self._stop.is_made))
        mean_loss, *extras = self.processes.total(totals) / self.config.batch_size
        return mean_loss, extras

    @torch.no_grad()
    def _validate(self, reporter: Reporter) -> None:
        self.objective.eval()
        count = min(self.config.validation_segments, self.held_out.per_epoch)
        own = range(self.processes.rank, count, self.processes.size)
        numbers = [own[n : n + self.micro_batch] for n in range(0, len(own), self.micro_batch)]
        sums = torch.zeros(SUM_COUNT)
        for batch in self._load(self.held_out, numbers):
            with autocast(self.device, self.config.precision):
                sums += batch_sums(self.objective, batch)
        found = Validation.of(self.processes.total(sums.to(self.device)), count)
        if improved := self._is_best(found):
            self.progress = replace(self.progress, best_loss=found.loss, best_f1=found.note_f1)
            if self.processes.is_main:
                if not self.run.checkpoint.exists():
                    self._save()  # best weights without a checkpoint mean that it was deleted
                self.run.save_best(self.network, self.progress)
        reporter.validation(self.progress, found, improved)

    def _is_best(self, found: Validation) -> bool:
        """The loss settles a tie in F1."""
        loss = self.progress.best_loss
        f1 = self.progress.best_f1
        if loss is None or not math.isfinite(found.loss):
            return math.isfinite(found.loss)
        if self.config.best_by == "f1" and f1 is not None and f1 != found.note_f1:
            return found.note_f1 > f1
        return found.loss < loss
