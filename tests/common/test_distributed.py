"""A module that returns a distribution gets the ranks' mean gradient, under every wrapper."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="the ranks are forked")
def test_two_processes_get_the_mean_gradient():
    program = Path(__file__).with_name("ranks.py")
    result = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    errors = json.loads(result.stdout.splitlines()[-1])
    assert len(errors) == 90
    wrong = {name: x for name, x in errors.items() if isinstance(x, str) or x > 1e-12}
    assert not wrong
