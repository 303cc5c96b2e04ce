"""The search. It sees matrices alone, and knows no kind of asset."""
