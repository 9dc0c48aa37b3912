"""What all results share: printing, and netCDF files that record their model."""
