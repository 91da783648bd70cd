"""Triton kernels and their launchers. They import nothing else of kanops and check nothing."""
