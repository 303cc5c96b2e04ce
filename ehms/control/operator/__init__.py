"""What people and the utility tell the service, and what it tells them."""
