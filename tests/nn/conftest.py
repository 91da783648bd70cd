"""The shared fixtures that this folder's tests use."""

from support.drop_in import (
    build,  # noqa: F401
    dy,  # noqa: F401
    module,  # noqa: F401
    x,  # noqa: F401
)
