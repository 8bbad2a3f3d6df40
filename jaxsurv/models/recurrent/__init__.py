"""Recurrent events with a terminal event."""
