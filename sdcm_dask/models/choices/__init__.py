"""What a model of choices offers beyond its scores."""
