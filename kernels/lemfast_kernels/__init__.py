"""Private to lemfast: JAX kernels. Arrays in, arrays out; no files, units, pandas or Ray."""
