"""The pieces that every solver shares: one field, its scales and thresholds, steppers, step control and Newton."""
