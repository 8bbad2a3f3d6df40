"""Recurrent events whose follow-up may end in a related terminal event."""
