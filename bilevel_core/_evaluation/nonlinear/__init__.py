"""The check where the followers' variables stand in curved terms."""
