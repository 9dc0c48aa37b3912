"""Runs through time, with the inputs and events of an experiment, and their derivatives."""
