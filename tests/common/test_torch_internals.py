"""A release of torch that renames a private name costs a feature, and not the import."""

import re
import subprocess
import sys
from pathlib import Path

import semicrf_kernels

WITHOUT_PRIVATE_NAMES = """
import ctypes, torch
from torch.utils import _pytree
from torch.utils.data._utils import collate

names = {
    torch._C: ["_are_functorch_transforms_active", "_dispatch_isTensorSubclassLike"],
    _pytree: ["register_pytree_node", "GetAttrKey", "_register_namedtuple"],
    collate: ["default_collate_fn_map"],
}
kept = [(owner, name, getattr(owner, name)) for owner in names for name in names[owner]]
for owner, name, _ in kept:
    delattr(owner, name)
from semicrf_kernels import SemiCRF
for owner, name, value in kept:  # torch itself would know their new names
    setattr(owner, name, value)

lookup = ctypes.CDLL.__getattr__
ctypes.CDLL.__getattr__ = lambda self, name: lookup(self, name.replace("torch_", "renamed_"))

torch.set_num_threads(2)
scores = torch.zeros(4, 3, 3, requires_grad=True)
log_z = SemiCRF.from_scores(scores).log_partition()
log_z.sum().backward()
print(round(log_z[3].exp().item()), scores.grad[3, 0, 0].item())
"""


def test_the_op_works_without_them_and_says_what_is_lost():
    command = [sys.executable, "-c", WITHOUT_PRIVATE_NAMES]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout.split() == ["36", "0.5"], result.stderr  # three frames have 36 sets
    for consequence in "torch.func", "static_graph", "Marginals", "collate_fn", "one thread":
        assert consequence in result.stderr


def test_no_other_module_uses_them():
    private = re.compile(r"torch(\.\w+)*\._[A-Za-z]|from torch\S* import _|\._(schema|dynamo)")
    package = Path(semicrf_kernels.__file__).parent
    users = [path.name for path in package.rglob("*.py") if private.search(path.read_text())]
    assert users == ["torch_internals.py"]
