"""Following a curve of solutions, whatever its equations."""
