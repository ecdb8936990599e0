"""What engineers ask beyond a probability: a quantile, a curve or a design."""
