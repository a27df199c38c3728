"""What a review stores. It lies low, so that any command can tell a stale taught model."""
