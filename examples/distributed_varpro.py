"""VarPro under data parallelism. Every rank gets the coefficients of all the samples.

Usage: torchrun --standalone --nproc-per-node 2 distributed_varpro.py
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_fullqr as fq

dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# No rank could learn this function from its own stretch of x.
everywhere = torch.linspace(-3, 3, 600)[:, None]
x = everywhere.tensor_split(size)[rank]
varpro = fq.VarPro(nn.Sequential(nn.Linear(1, 24), nn.Tanh()), ridge=1e-8, group=dist.group.WORLD)
model = DistributedDataParallel(varpro)
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for step in range(301):
    loss = model(x, torch.sin(3 * x)).loss
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if rank == 0 and step % 100 == 0:
        print(f"step {step:3}  loss {loss.item():.2e}")

varpro(x, torch.sin(3 * x))  # the coefficients for the final basis
error = (varpro.predict(everywhere) - torch.sin(3 * everywhere)).abs().max().item()
print(f"rank {rank}: largest error over all of x {error:.1e}")
assert error < 0.05
dist.destroy_process_group()
