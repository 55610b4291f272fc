"""What a run must return to, and the trapping regions about it."""
