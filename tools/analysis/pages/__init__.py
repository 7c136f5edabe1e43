"""Self-contained HTML pages, for the reports of recordings and of campaigns."""
