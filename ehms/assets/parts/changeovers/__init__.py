"""The least stay in an operating state, and what it takes to change from one to another."""
