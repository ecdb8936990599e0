"""Special functions, random draws and log-weights. Nothing here knows of reliability."""
