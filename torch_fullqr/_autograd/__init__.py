"""Each kernel as a torch operator, with its derivative rules wired to autograd."""
