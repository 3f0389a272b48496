"""xarray in, xarray out: axes by name, Datasets, and lazy results for Dask. Importing it needs xarray."""
