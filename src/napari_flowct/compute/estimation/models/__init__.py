"""What motion is made of, in space and in time, and the priors on each part."""
