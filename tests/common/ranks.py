"""Two gloo processes that train under each wrapper. test_distributed.py runs this as a program.

It prints, as JSON, each case's largest error against the gradient that one process gets from both
ranks' data, or the exception that the case raised.
"""

import copy
import datetime
import functools
import json
import os
import sys
import tempfile

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from semicrf_kernels import (
    CRF,
    InnerProductScorer,
    Intervals,
    NeuralSemiCRFInterval,
    SegmentCRF,
    SegmentHead,
    SemiCRF,
)

TARGETS = Intervals.from_lists([[(3, 9)], [(5, 5)]])
RETURNS = "bare", "dict", "loss", "marginals", "drop-in", "subclass", "segments", "head", "crf"
TILINGS = [[(0, 9, 1), (10, 19, 0)], [(0, 11, 2)]]


class Tagged(SemiCRF):
    pass


class Labeller(nn.Module):
    """It hands its own parameters to the distribution, which FSDP frees after `forward`."""

    def __init__(self):
        super().__init__()
        self.emit = nn.Linear(8, 3)
        self.transition = nn.Parameter(torch.randn(3, 3))
        self.duration = nn.Parameter(torch.randn(12, 3))

    def forward(self, hidden, lengths):
        emission = self.emit(hidden)
        return SegmentCRF.from_frames(
            emission, self.transition, duration=self.duration, lengths=lengths
        )


class Head(SegmentHead):
    def forward(self, hidden, lengths):
        return super().forward(hidden[..., :3], torch.arange(20) < torch.tensor(lengths)[:, None])


class Chain(CRF):
    """Its tables are not copied. With tags in int32, backward reads them again."""

    def forward(self, hidden, lengths):
        return super().forward(hidden[..., :3], (hidden[..., 3] > 0).int())


class Model(nn.Module):
    def __init__(self, returns):
        super().__init__()
        self.returns = returns
        self.encoder = nn.Linear(8, 8)
        self.scorer = InnerProductScorer(8, durations=4)
        if returns == "drop-in":
            self.scorer = nn.Linear(8, 20)
        if returns == "segments":
            self.scorer = Labeller()
        if returns == "head":
            self.scorer = Head(3, max_frames=12, repeats=False, tail=True)
        if returns == "crf":
            self.scorer = Chain(3, batch_first=True)

    def forward(self, x, targets):
        hidden = self.encoder(x)
        if self.returns == "drop-in":
            return NeuralSemiCRFInterval(self.scorer(hidden).permute(2, 1, 0), hidden[:, 1:, 0].T)
        crf = self.scorer(hidden, lengths=[20, 12])
        if self.returns == "dict":
            return {"crf": crf, "targets": targets}
        if self.returns == "loss":
            return -crf.log_prob(targets)
        if self.returns == "marginals":
            return crf.marginals(differentiable=True)
        return Tagged(crf.inputs, crf.shape) if self.returns == "subclass" else crf


def loss_of(output):
    if isinstance(output, dict):
        return -output["crf"].log_prob(output["targets"]).sum()
    if isinstance(output, SegmentCRF):
        return -output.log_prob(TILINGS).sum()
    if isinstance(output, SemiCRF):
        return -output.log_prob(TARGETS).sum()
    if isinstance(output, NeuralSemiCRFInterval):
        return (output.computeLogZ() - output.evalPath(TARGETS)).sum()
    return output.active.square().sum() if isinstance(output, tuple) else output.sum()


def sharded(model, layers=False, **options):
    mesh = init_device_mesh("cpu", (2,))
    if layers:
        fully_shard(model.scorer, mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, backend="aot_eager")


static_graph = functools.partial(DistributedDataParallel, static_graph=True)
WRAPPERS = {
    "DDP": DistributedDataParallel,
    "DDP, unused parameters": lambda m: DistributedDataParallel(m, find_unused_parameters=True),
    "DDP, static graph": static_graph,
    "DDP, bucket views": lambda m: DistributedDataParallel(m, gradient_as_bucket_view=True),
    "DDP, checkpointed": lambda m: static_graph(checkpoint_wrapper(m)),
    "DDP, compiled": lambda m: static_graph(compiled(m)),
    "fully_shard": sharded,
    "fully_shard, each layer": lambda m: sharded(m, layers=True),
    "fully_shard, with dtypes": lambda m: sharded(
        m, layers=True, mp_policy=MixedPrecisionPolicy(torch.float64, output_dtype=torch.float64)
    ),
    "FullyShardedDataParallel": lambda m: FullyShardedDataParallel(
        m, device_id=torch.device("cpu"), use_orig_params=True
    ),
}


def data(rank, step):
    generator = torch.Generator().manual_seed(10 * step + rank)
    return torch.randn(2, 20, 8, generator=generator, dtype=torch.float64)


def whole_gradients(model):
    if isinstance(model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(model, with_grads=True):
            return [parameter.grad.clone() for parameter in model.parameters()]
    gradients = [parameter.grad for parameter in model.parameters()]
    return [x.full_tensor() if hasattr(x, "full_tensor") else x for x in gradients]


def largest_error(rank, wrap, returns):
    torch.manual_seed(0)
    plain = Model(returns).double()
    wrapped = wrap(copy.deepcopy(plain))
    optimisers = [torch.optim.SGD(model.parameters(), lr=1e-3) for model in (plain, wrapped)]
    errors = []
    for step in range(3):
        for other in 0, 1:
            (loss_of(plain(data(other, step), TARGETS)) / 2).backward()
        loss_of(wrapped(data(rank, step), TARGETS)).backward()
        for found, wanted in zip(whole_gradients(wrapped), whole_gradients(plain), strict=True):
            errors.append((found - wanted).norm() / wanted.norm())
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()
    error = torch.stack(errors).nan_to_num(1).max()
    dist.all_reduce(error, dist.ReduceOp.MAX)
    return error.item()


def work(rank, folder):
    timeout = datetime.timedelta(seconds=60)
    store = dist.FileStore(os.path.join(folder, "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    results = {}
    for name, wrap in WRAPPERS.items():
        for returns in RETURNS:
            try:
                results[f"{name}: {returns}"] = largest_error(rank, wrap, returns)
            except Exception as error:
                results[f"{name}: {returns}"] = repr(error)
    if rank == 0:
        print(json.dumps(results), flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(work, (folder,), 2, start_method="fork")
