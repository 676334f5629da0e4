"""How far a flow can be relied on: its errors, its confidence and the verdict."""
