"""Where chunks of cells run, and how finished ones are kept."""
