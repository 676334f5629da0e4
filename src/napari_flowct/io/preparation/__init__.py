"""From a raw scan and the user's options to an acquisition."""
