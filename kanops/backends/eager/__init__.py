"""The "plain" back end, made of PyTorch's own operations, for devices without kernels."""
