"""What a user can set, and the file that holds it."""
