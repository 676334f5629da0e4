"""The numerics: arrays and frozen values in and out. No files, napari or Qt."""
