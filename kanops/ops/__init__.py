"""Autograd functions over the back ends. Internal: the layers are the public interface."""
