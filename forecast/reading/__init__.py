"""Reading series from files as people save them, and from frames and arrays."""
