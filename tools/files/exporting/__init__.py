"""From a recording to the files of other tools."""
