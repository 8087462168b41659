"""Private to lemfast: slices, Ray actors, shards and the HDF5 store. Knows no power systems."""
