"""A device without a kernel, as Apple's is. torch's lazy device plays it, on the CPU."""

import subprocess
import sys

SCRIPT = """
import sys, warnings, torch, torch._lazy.ts_backend
from semicrf_model.weights.loading import load_network
from semicrf_model.network.tracks import TrackFeatures
from semicrf_model.network.placement import crf_device

torch._lazy.ts_backend.init()
warnings.filterwarnings("error", ".*slow PyTorch reference")
network = load_network(sys.argv[1])
with torch.no_grad():
    tracks = network([torch.randn(1, 9000)])
results = []
for device in "cpu", "lazy":
    rows = tracks.rows.to(device).clone().requires_grad_()
    moved = TrackFeatures(rows, *(x.detach().to(device) for x in tracks[1:3]), tracks.frames)
    log_z = network.scorer.to(device)(moved).log_partition()
    assert log_z.device == crf_device(rows.device) == torch.device("cpu")
    results.append((log_z, torch.autograd.grad(log_z.sum(), rows)[0].cpu()))
torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
"""


def test_the_op_runs_on_the_cpu_and_gradients_come_back(untrained):
    done = subprocess.run([sys.executable, "-c", SCRIPT, untrained], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
