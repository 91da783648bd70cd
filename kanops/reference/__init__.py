"""Each operation as its formula in plain PyTorch: the specification of every kernel."""
