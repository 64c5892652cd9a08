"""Refits on a timetable."""
