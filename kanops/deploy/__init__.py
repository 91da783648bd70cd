"""Trained models made ready for inference: `freeze` and `export_c`."""
