"""Under torchrun: a model with BatchNorm must end the same in both processes."""

import numpy as np
import torch
from torch import distributed

from kanops.forecast.learning.fitting import fit
from kanops.forecast.learning.presets import preset
from kanops.forecast.learning.training import Session
from kanops.forecast.papers import protocol

distributed.init_process_group("gloo")
task = protocol.long_term(np.sin(np.arange(600.0).reshape(300, 2) / 3), (200, 250, 300), 12, 3).task
model = fit(
    preset("mmk", 2).changed(epochs=2, steps_per_epoch=20, batch=8, averaging=0), task, 0, Session()
).model
states = [None, None]
distributed.all_gather_object(states, model.state_dict())
assert model.blocks[0].norm.running_mean.any()
torch.testing.assert_close(*states, rtol=0, atol=0)
print("states agree", flush=True)
distributed.destroy_process_group()
