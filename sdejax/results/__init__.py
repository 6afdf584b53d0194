"""The objects that users hold, and their storage."""
