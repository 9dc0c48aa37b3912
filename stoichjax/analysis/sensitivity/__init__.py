"""How much each parameter matters, locally and over whole ranges."""
