"""Recognises a KAN layer by what it computes, and runs its expansions on the kernels."""
