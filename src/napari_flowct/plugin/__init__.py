"""Everything in napari: readers, writers, samples, layers and widgets. No numerics."""
