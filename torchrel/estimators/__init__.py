"""The methods, one to a file, and the driver that runs them."""
