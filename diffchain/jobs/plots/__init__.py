"""The figures that the commands write."""
