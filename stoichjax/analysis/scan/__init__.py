"""The bifurcations along one parameter, in every cell of a grid or table of others."""
