"""What is measured, what is known and what is to be estimated."""
