"""Kernels, sparse algebra and graphs. They take arrays, and know nothing of equipment."""
