"""Many runs of one scenario on Dask, and their statistics."""
