"""Transkun's semi-CRF interface on our kernels, and the patch that puts it into Transkun."""
