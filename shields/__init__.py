"""The shield."""
