"""What every solver shares: the dictionary, validation, batches, threads and results."""
