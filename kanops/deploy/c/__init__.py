"""Writes a model as C99."""
