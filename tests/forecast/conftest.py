"""The shared fixtures that this folder's tests use."""

from support.hourly_series import fitted  # noqa: F401
