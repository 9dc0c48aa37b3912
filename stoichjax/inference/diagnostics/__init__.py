"""Reasons to doubt a fit or a posterior."""
