"""Text and tables as people really save them. Nothing here knows of reliability."""
