"""What the first release offered, which every later one keeps."""
