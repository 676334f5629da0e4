"""What has been asked, what has been made and what is to be seen. It knows no Qt or napari."""
