"""What methods are made of: estimators, the loops around them, and their checks."""
