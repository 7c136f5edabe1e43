"""The browser console: a bus client that serves one page."""
