"""Put checked choices into a store."""
