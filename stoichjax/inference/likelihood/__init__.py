"""The log likelihood of a study, with its derivatives."""
