"""Sizing a run, cutting it into chunks, doing them, and keeping what is done."""
