"""The shared fixtures that this folder's tests use."""

from support.stand_in_gpu import gpu  # noqa: F401
