"""What the commands share: output streams, progress, exit codes, and local and Dask batches."""
