"""Capture sets: where the paper's PD law reaches a waypoint box from, and how soon."""

from shields.reach.capture.sets import CaptureSet

__all__ = ["CaptureSet"]
