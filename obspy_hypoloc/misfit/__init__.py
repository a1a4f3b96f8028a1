"""How well a trial hypocentre explains the picks."""
