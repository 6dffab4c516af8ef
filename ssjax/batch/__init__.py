"""Running one job on many series: blocks, chunks, devices, Dask and checkpoints."""
