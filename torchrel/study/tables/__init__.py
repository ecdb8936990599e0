"""Tables in CSV and xlsx files."""
