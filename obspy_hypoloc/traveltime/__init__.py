"""Travel-time models behind one interface."""
