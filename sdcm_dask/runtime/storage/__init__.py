"""What keeps saved folders safe: whose files they hold, how they are published, and who still reads them."""
