"""What a result says beyond its number: sensitivities, plots and reports."""
