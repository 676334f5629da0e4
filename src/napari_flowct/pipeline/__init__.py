"""The stages in order: settings, chunks, Dask and the outputs of a run."""
