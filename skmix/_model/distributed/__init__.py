"""Reading a Dask data frame into shards of whole groups, on a cluster."""
