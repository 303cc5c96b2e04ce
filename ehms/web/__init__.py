"""The console, its JSON API, and the routes for monitoring."""
