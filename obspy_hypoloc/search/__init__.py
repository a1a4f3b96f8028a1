"""Single-event search methods and what they share."""
