# Builds the wheels on Linux, and tests each on a real machine of its platform.
name: wheels

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: ${{ runner.temp }}/bin/micromamba
          init-shell: none
      - run: PATH="$RUNNER_TEMP/bin:$PATH" make wheels
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/

  test:
    needs: build
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
        platform:
          - { runner: ubuntu-24.04, wheel: manylinux_2_28_x86_64 }
          - { runner: ubuntu-24.04-arm, wheel: manylinux_2_28_aarch64 }
          - { runner: macos-15, wheel: macosx_11_0_arm64 }
          - { runner: windows-2022, wheel: win_amd64 }
    runs-on: ${{ matrix.platform.runner }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist/
      - name: Install the wheel, and remove the sources that would shadow it
        run: |
          wheel=$(echo dist/*-${{ matrix.platform.wheel }}.whl)
          python -m pip install "${wheel}[train]" hypothesis pytest pytest-xdist
          rm -r semicrf_kernels model
      - name: Fetch the weights, transcribe, train and resume
        run: python -m tests.checks.installed
      - name: Test the CPU kernel
        run: >-
          python -m pytest -n auto -m "not slow and not gpu" -k cpu
          tests/intervals/conformance tests/intervals/test_cpu.py tests/intervals/test_score_bound.py
          tests/segments
      - name: Test the 8-bit layer
        run: python -m pytest -n auto tests/layers/test_integer.py
      - name: Test files and formats
        run: >-
          python -m pytest -n auto -m "not slow" tests/model/audio tests/model/notes
          tests/model/host/test_names.py tests/model/host/test_system.py

  source:
    # Windows takes zig for this, and the Mac its own compiler.
    strategy:
      fail-fast: false
      matrix:
        runner: [macos-15, windows-2022]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install --verbose .
      - run: python -P -W error:semicrf_kernels -c "import torch, semicrf_kernels as s; print(s.SemiCRF.from_scores(torch.zeros(3, 3)).log_partition())"
