"""Runs members to their end, and carries a run from one call to the next."""
