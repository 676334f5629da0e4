"""Normal equations for a change of the motion, and their solver."""
