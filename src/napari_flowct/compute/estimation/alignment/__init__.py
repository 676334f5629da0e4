"""The instrument: the center, the direction of turning, poses of the views, beam hardening."""
