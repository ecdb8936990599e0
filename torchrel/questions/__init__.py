"""What engineers ask beyond a probability: a quantile, a curve, a design, bounds or a verdict."""
