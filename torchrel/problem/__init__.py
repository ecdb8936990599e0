"""What the user brings: uncertain inputs and a model."""
