"""From what files state to the messages of a recording."""
