"""Integration in segments, in scaled variables."""
