"""A series in the benchmarks' format."""

import numpy as np

VALUES = np.random.default_rng(0).normal(size=(17_420, 2)).cumsum(0).round(3)
