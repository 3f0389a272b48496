"""The CF conventions, which netCDF, Zarr and HDF5 share: reading variables, their grids, and a result's."""
