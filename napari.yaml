name: napari-flowct
display_name: FlowCT
