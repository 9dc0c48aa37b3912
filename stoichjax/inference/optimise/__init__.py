"""The search for the maximum of a likelihood, and profiles around it. `maximum.py` tells the whole story."""
