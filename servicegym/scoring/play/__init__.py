"""What handles users' objects: their wrappers, policies and models, and playing them."""
