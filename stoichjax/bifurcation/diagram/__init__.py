"""The bifurcations along one parameter."""
