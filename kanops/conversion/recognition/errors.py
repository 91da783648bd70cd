"""Why a module is left. Any other ValueError means that it was not seen to be a KAN layer."""


class LeftLayerError(ValueError):
    """The module expands its inputs as a KAN layer does, but has to be left."""


class MismatchError(LeftLayerError):
    """Its basis was found, but its results differ all the same."""
