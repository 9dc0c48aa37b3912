"""The tests that confirm an attractor, and the choice of when to try each."""
