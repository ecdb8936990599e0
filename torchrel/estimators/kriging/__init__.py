"""Active Kriging: its loop, where it calls the model, and how it integrates."""
