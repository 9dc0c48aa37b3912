"""The posterior, and sampling from it."""
