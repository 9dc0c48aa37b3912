"""Which parameters decide a result: derivatives for small changes, and Sobol indices over whole ranges."""
