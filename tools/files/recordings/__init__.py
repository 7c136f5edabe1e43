"""Looking after recordings: summaries, comparison and recovery."""
