"""The default method's loop, which the questions share: fit, cover, spend, correct."""
