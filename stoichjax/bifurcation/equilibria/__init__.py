"""Finding equilibria, and following their branches."""
