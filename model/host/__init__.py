"""The machine that the transcriber runs on: its files, devices, memory and processes."""
