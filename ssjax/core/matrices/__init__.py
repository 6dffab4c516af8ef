"""Small linear algebra and matrix equations."""
