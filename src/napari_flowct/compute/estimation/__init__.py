"""What is found from the data: the axis, the flow, and whether to trust it."""
