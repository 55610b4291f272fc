"""The flow of a system: its integration in segments, in scaled variables."""
