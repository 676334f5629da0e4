"""Images from views, with and without a flow."""
