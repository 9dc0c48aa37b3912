"""The fitting problem, its optimisation and its posterior."""
