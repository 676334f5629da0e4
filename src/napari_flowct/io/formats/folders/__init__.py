"""The parts of the reader for folders of images."""
