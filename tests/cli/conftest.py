"""The shared fixtures that this folder's tests use."""

from support.hourly_series import file  # noqa: F401
from support.stand_in_gpu import gpu  # noqa: F401
