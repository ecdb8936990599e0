"""The logarithm of pf as a tensor with gradients, to train on."""
