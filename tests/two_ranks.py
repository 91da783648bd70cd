"""Under torchrun: two processes with half the rows each must give the gradients of one."""

import copy

import torch
from harness import MODULES, make
from torch import distributed

distributed.init_process_group("gloo")
torch.manual_seed(0)
x = torch.cat([torch.rand(8, 5), -torch.rand(8, 5)])
mine = x.chunk(2)[distributed.get_rank()]
for name in MODULES:
    module = make(name)
    if name == "mixture-top1":
        module.gate_weight.data.copy_(torch.tensor([[1.0], [-1.0]]))
        assert (module.gates(mine).sum(0) == 0).any(), "an expert should have no rows on this rank"
    alone, shared = copy.deepcopy(module), torch.nn.parallel.DistributedDataParallel(module)
    for _ in range(2):
        alone(x).square().mean().backward()
        shared(mine).square().mean().backward()
    for actual, expected in zip(module.parameters(), alone.parameters(), strict=True):
        torch.testing.assert_close(actual.grad, expected.grad, rtol=1e-4, atol=1e-5)
print("gradients agree", flush=True)
distributed.destroy_process_group()
