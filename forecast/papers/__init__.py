"""The papers' benchmarks: their data, splits and scores."""
