"""A user's basis, which the files in release/stored/ name. It must stay here, as it is."""

import torch


def stretched(alpha, x):
    return torch.stack([torch.exp(-((alpha[0] * x) ** alpha[1])), torch.ones_like(x)], -1)
