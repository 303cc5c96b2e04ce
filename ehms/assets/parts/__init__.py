"""What several kinds of asset share."""
